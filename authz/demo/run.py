"""Putting the demo together."""

import asyncio
import os
import re
import secrets
import shlex
import signal
import sys
from pathlib import Path

from authz import proxies
from authz.demo.app import App
from authz.demo.page import serve_page
from authz.demo.walk import signed_shape, walk
from authz.loader.load import load
from authz.loopback.network import free_address
from authz.loopback.stack import Stack, StackError, wait_for_route
from authz.settings.values import Address

_POLICY = Path(__file__).with_name("policy.yaml")
_URL_LINE = re.compile(r"(http://127\.0\.0\.1:\S+)\n")
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def run(kind: str, check: bool, electric: str | None, database: str | None, table: str) -> None:
    for number in _STOP_SIGNALS:
        signal.signal(number, _interrupt)
    uses_standin = not electric
    with Stack() as stack:
        proxy, page = (free_address(None if check else port) for port in (8080, 8081))
        env = {name: secrets.token_hex(32) for name in ("AUTH_SECRET", "GATEKEEPER_SECRET")}
        if electric:
            print(f"Starting electric-authz and {kind} in front of {electric}", flush=True)
            env["ELECTRIC_SECRET"] = os.environ.get("ELECTRIC_SECRET") or "none"
            table = f"electric_authz_demo_{secrets.token_hex(4)}" if database else table
        else:
            print(
                f"Starting PostgreSQL, a stand-in for Electric, electric-authz and {kind}",
                flush=True,
            )
            env["ELECTRIC_SECRET"], database = secrets.token_hex(32), stack.postgres()
            electric, _ = stack.standin(database, env["ELECTRIC_SECRET"])
        app = App(f"http://{proxy}", table, database, env["AUTH_SECRET"])
        if database:
            app.create_table()
            stack.callback(app.drop_table)
        env |= {name: str(free_address()) for name in ("GRPC", "HTTP", "ADMIN", "PUBLIC")}
        env["ELECTRIC_URL"] = electric
        env |= {f"{name}_FILE": "" for name in env}
        env |= {"PAGE_ORIGIN": f"http://{page}", "PROXY": str(proxy), "DEMO_TABLE": table}
        service = stack.service(_POLICY, env)
        text = proxies.render(kind, proxies.Deployment(proxy, electric), load(_POLICY, env).config)
        wait_for_route(stack.proxy(kind, text, proxy), proxy)
        try:
            asyncio.run(walk(app))
        except (OSError, ValueError) as error:
            raise StackError(f"the walk through the demo failed: {error}") from None
        if not check:
            _print_things_to_try(app, page, env["ADMIN"], service.log)
            print(f"Who gets what: {_start_inspect(stack, env, database)}\n")
            if uses_standin:
                print(f"To use the stand-in yourself: . {_env_file(stack, env, database)}\n")
            asyncio.run(_stay_up(app, page, stack.directory))


def _env_file(stack: Stack, env: dict[str, str], database: str | None) -> Path:
    lines = [f"export {name}={env[name]}\n" for name in ("ELECTRIC_URL", "ELECTRIC_SECRET")]
    return stack.file("env", f"{''.join(lines)}export DATABASE_URL={shlex.quote(database or '')}\n")


def _start_inspect(stack: Stack, env: dict[str, str], database: str | None) -> str:
    command: list[object] = [sys.executable, "-u", "-m", "authz", "inspect", "-c", _POLICY]
    page = stack.run("inspect", command + (["--database", database] if database else []), env)
    page.wait_until(lambda: _URL_LINE.search(page.output()))
    return str(_URL_LINE.findall(page.output())[0])


def _interrupt(*_: object) -> None:
    for number in _STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)  # a second Ctrl-C must not cut the clean-up short
    raise KeyboardInterrupt


def _print_things_to_try(app: App, page: Address, admin: str, log: Path) -> None:
    token, target = signed_shape(app)
    print("\nTry it:\n")
    print(f"  SHAPE={token}")
    for shape in (target, "/v1/shape?table=users"):
        print(f"  curl -H \"Authorization: Bearer $SHAPE\" '{app.proxy}{shape}&offset=-1'")
    if app.database:
        print(f"\n  ANN={app.login('ann')}")
        print(f"  curl -H \"Authorization: Bearer $ANN\" '{app.proxy}/shapes/items?offset=-1'")
        print(f"\nIn a browser: http://{page}")
    print(f"Metrics:      http://{admin}/metrics\nDecisions:    tail -f {log}\n")


async def _stay_up(app: App, page: Address, directory: Path) -> None:
    runner = await serve_page(app, page, directory) if app.database else None
    print("Ctrl-C stops everything.", flush=True)
    try:
        await asyncio.Event().wait()
    finally:
        if runner:
            await runner.cleanup()
