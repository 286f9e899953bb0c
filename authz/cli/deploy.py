"""Commands that run a deployment or try one."""

import asyncio
import contextlib
import logging
import os
import signal
import sys
import textwrap
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from authz import proxies
from authz.base import key_text, paths
from authz.cli import options
from authz.cli.options import Parsed
from authz.cli.output import CannotRun, explaining, finish, mark
from authz.diagnosis.doctor import Doctor
from authz.loader.load import POLICY_VARIABLE, load
from authz.loader.variables import Environment
from authz.postgres.exceptions import Unreachable
from authz.proxies import varnish
from authz.settings.values import check_url, parse_address, unless_off
from authz.telemetry import log, tracing

ADDRESS = Parsed("HOST:PORT", lambda text: parse_address(Environment(os.environ).fill_in(text)))
URL = Parsed("URL", check_url)
_DEMO_PROXIES = [kind for kind in proxies.KINDS if kind.startswith(("envoy", "caddy"))]

_deployment_options = options.group(
    click.option(
        "--listen",
        type=ADDRESS,
        default="127.0.0.1:8080",
        show_default=True,
        help="Where clients connect. It may have variables, as in 0.0.0.0:${PORT:-8080}.",
    ),
    click.option(
        "--electric",
        type=URL,
        help="Electric's base URL, for the proxy; by default electric.url. "
        "The service uses it too, if the policy has none.",
    ),
    click.option(
        "--app", type=URL, help="Send whatever is not a shape request to this app, as it came."
    ),
    click.option(
        "--authz",
        type=ADDRESS,
        multiple=True,
        help="A replica's grpc listener for envoy, else its http one. Repeatable.",
    ),
    click.option(
        "--gatekeeper", type=ADDRESS, multiple=True, help="A replica's public listener. Repeatable."
    ),
    click.option("--tls-cert", metavar="FILE", help="Serve HTTPS, which browsers need for HTTP/2."),
    click.option("--tls-key", metavar="FILE", help="The key of --tls-cert."),
    click.option(
        "--electric-ca",
        metavar="FILE",
        help="Trust this for an https:// Electric, not the system's roots.",
    ),
    click.option("--authz-ca", metavar="FILE", help="Reach the service by TLS, trusting this."),
    click.option(
        "--authz-name",
        metavar="NAME",
        help="The name in the service's certificate, if not its host.",
    ),
    click.option("--client-cert", metavar="FILE", help="The proxy's certificate, for mutual TLS."),
    click.option("--client-key", metavar="FILE", help="The key of --client-cert."),
    click.option(
        "--traces/--no-traces",
        default=None,
        help="Have Envoy or Caddy send spans where the OTEL_* variables say.",
    ),
)


def _deployment(params: dict[str, Any], electric: str, traces: bool) -> proxies.Deployment:
    """With `electric` and `traces` as the defaults of their options."""
    is_traced = traces if params["traces"] is None else params["traces"]
    with explaining():
        collector = tracing.Collector.from_environment() if is_traced else None
    params |= {"electric": params["electric"] or electric, "traces": collector}
    return proxies.Deployment(**params)


@click.command()
@options.config
@click.option(
    "--workers",
    type=click.IntRange(1, 256),
    default=1,
    metavar="N",
    help="Processes that decide; one for each core you give the service.",
)
@click.option(
    "--shadow",
    type=options.FILE,
    help="Also decide by this policy, serve nothing by it, and log where it differs.",
)
@click.option(
    "--shadow-sample",
    type=click.FloatRange(0, 1),
    metavar="SHARE",
    help="The share of requests that --shadow decides, from 0 to 1; by default all.",
)
@click.option(
    "--proxy",
    type=click.Choice(["envoy", "envoy-http", "caddy"]),
    help="Also run this proxy, in front of Electric. The options below are for it.",
)
@click.option(
    "--cache",
    is_flag=True,
    help="Also run Varnish between the proxy and Electric, so that equal requests become one.",
)
@click.option(
    "--tls-local",
    is_flag=True,
    help="Serve HTTPS and HTTP/2 for localhost, with a certificate that it makes and keeps.",
)
@_deployment_options
def serve(
    path: Path | None,
    workers: int,
    shadow: Path | None,
    shadow_sample: float | None,
    proxy: str | None,
    **params: Any,
) -> None:
    """Run the service, and with --proxy its proxy too.

    Logs JSON lines to standard output. Reloads on SIGHUP and when the file changes.
    """
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))  # cleans up, until the supervisor runs
    signal.signal(signal.SIGHUP, lambda *_: None)
    from authz.managed_proxy import local_certificate
    from authz.managed_proxy.proxy import ManagedProxy
    from authz.supervision.supervisor import Supervisor
    from authz.transports.startup import StartupError

    source = click.get_current_context().get_parameter_source
    given = [name for name in params if source(name) is ParameterSource.COMMANDLINE]
    if not proxy and (for_proxy := [name for name in given if name != "electric"]):
        raise CannotRun(f"--{for_proxy[0].replace('_', '-')} goes with --proxy")
    if shadow_sample is not None and not shadow:
        raise CannotRun("--shadow-sample goes with --shadow")
    share = 1 if shadow_sample is None else shadow_sample
    logging.basicConfig(level=logging.ERROR, handlers=[log.LibraryLog()])
    with_cache = params.pop("cache")
    if params.pop("tls_local"):
        if params["tls_cert"] or params["tls_key"]:
            raise CannotRun("give either --tls-local, or --tls-cert and --tls-key")
        with explaining(StartupError):
            params["tls_cert"], params["tls_key"] = map(str, local_certificate.files())
    if tracing.is_asked_for() and tracing.obstacle():  # which the supervisor logs
        params["traces"] = False
    at = _deployment(params, electric="", traces=tracing.is_asked_for())
    with explaining(StartupError), contextlib.ExitStack() as stack:
        managed = stack.enter_context(ManagedProxy(proxy, at, with_cache)) if proxy else None
        supervisor = Supervisor(path, workers, managed, shadow, share, at.electric or None)
        sys.exit(asyncio.run(supervisor.run()))


@click.command("proxy-config")
@click.argument("kind", type=click.Choice([*proxies.KINDS, "varnish"]))
@options.config
@_deployment_options
@click.option(
    "--key-file",
    metavar="FILE",
    default=proxies.Deployment.key_file,
    help="nginx: the file that sets the proxy key.",
)
def proxy_config(kind: str, path: Path | None, **params: Any) -> None:
    """Print a complete configuration for a proxy, or for Varnish, the cache behind it.

    With -c it follows that file's listeners, limits, origins, timeouts and proxy_key. It holds no
    secret, and none needs to be set. Paths are as the proxy sees them. The file works only for the
    Electric of electric.url or --electric. With neither, that is ELECTRIC_URL, or else
    http://127.0.0.1:3000.
    """
    has_policy = path or os.environ.get(POLICY_VARIABLE)
    loaded = load(path, need_secrets=False, electric_url=params["electric"]) if has_policy else None
    if loaded and any(at[0] == "electrics" and at[-1] == "url" for at in loaded.unset):
        raise CannotRun("the file names each url of electrics, so set their variables")
    config = loaded.config if loaded else None
    url = config.electric.url if config else unless_off(os.environ.get("ELECTRIC_URL"))
    if loaded and ("electric", "url") in loaded.unset:  # it holds a filler
        url = params["electric"] or url
    params["electric_url"] = url
    at = _deployment(params, electric=url or "http://127.0.0.1:3000", traces=False)
    with explaining():
        if kind != "varnish":
            return click.echo(proxies.render(kind, at, config), nl=False)
        source = click.get_current_context().get_parameter_source("listen")
        listen = "127.0.0.1:6081" if source is ParameterSource.DEFAULT else at.listen
        click.echo(varnish.render(varnish.upstream(at.electric), listen), nl=False)


@click.command()
@click.option("--proxy", type=click.Choice(_DEMO_PROXIES), default="envoy", show_default=True)
@click.option(
    "--check", is_flag=True, help="Take free ports, walk through the demo, and exit 0 or 1."
)
@click.option(
    "--electric",
    type=URL,
    help="Use this real Electric, with ELECTRIC_SECRET from the environment.",
)
@options.database("With --electric: its database. The demo adds a table, and drops it at the end.")
@click.option(
    "--table", default="items", show_default=True, help="With --electric alone: a table to sync."
)
def demo(proxy: str, check: bool, electric: str | None, database: str | None, table: str) -> None:
    """Run the whole stack on loopback, with a stand-in for Electric."""
    import psycopg

    from authz.demo.run import run
    from authz.loopback.stack import StackError
    from authz.postgres.session import connect

    if database and not electric:
        raise CannotRun("--database goes with --electric")
    try:
        if database:
            with connect(database):  # names the cause, before anything starts
                pass
        run(proxy, check, electric, database, table)
    except KeyboardInterrupt:
        click.echo("\nStopped.")
        sys.exit(int(check))
    except psycopg.Error as error:
        raise click.ClickException(f"cannot use the database ({type(error).__name__})") from None
    except (StackError, Unreachable, ValueError) as error:
        raise click.ClickException(str(error)) from None


@click.command()
@click.option(
    "--url",
    type=URL,
    required=True,
    help="A shape's URL on your proxy. With a shape token, the base URL is enough.",
)
@options.token(required=True, help="A token that may sync it, valid for a minute or more.")
@click.option("--cookie", metavar="NAME", help="Send the token in this cookie.")
@options.headers("Send this header too. A name alone sends the token in that header.")
@click.option("--origin", metavar="URL", help="Your app's origin, if cors.origins is a list.")
@click.option("--anonymous", is_flag=True, help="The shape is public by design.")
@options.duration(
    "--wait", "25s", "How long to watch a stream; between 21s and 60s for Electric's defaults."
)
@click.option("--ca", metavar="FILE", help="Trust this, not the system's roots.")
@options.as_json
def doctor(as_json: bool, **params: Any) -> None:
    """Try your own deployment as a client would, read-only.

    Exits 1 if a check fails, and gives a fix for each.
    """
    params["token"] = params["token"].strip()
    if not (params["token"].isascii() and params["token"].isprintable()):
        raise CannotRun("--token must be one line of ASCII text")
    try:
        if params["ca"]:
            key_text.authorities(Path(params["ca"]).read_text())
    except OSError as error:
        raise CannotRun(f"--ca: {paths.cannot('read', error)}") from None
    except ValueError as error:
        raise CannotRun(f"--ca: {error}") from None
    if not as_json:
        click.echo(
            f"This holds a poll and a stream open, so it takes {params['wait']:g}s.", err=True
        )
    findings = asyncio.run(Doctor(**params).examine())
    ok = all(finding.result != "failed" for finding in findings)
    lines = []
    for finding in findings:
        detail = f": {finding.detail}" if finding.detail else ""
        lines.append(f"{mark(finding.result)}{finding.check}{detail}")
        if finding.fix:
            lines.append(textwrap.indent(textwrap.fill(f"Fix: {finding.fix}", 88), " " * 8))
    finish(ok, as_json, {"ok": ok, "checks": list(map(asdict, findings))}, lines)
