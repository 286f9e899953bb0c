"""The demo's walk through both patterns. Every step checks what it shows."""

import asyncio
from typing import Any
from urllib.parse import urlencode

from aiohttp import ClientSession, ClientTimeout

from authz.demo.app import App
from authz.loopback.stack import StackError
from authz.shape_tokens.signing import sign_shape_token


def _show(title: str, result: object, holds: object) -> None:
    print(f"  {'ok    ' if holds else 'FAILED'} {title}\n         {result}", flush=True)
    if not holds:
        raise StackError(f"this step of the demo failed: {title}")


def _rows(messages: Any) -> list[dict[str, str]]:
    return [m["value"] for m in messages if "value" in m] if isinstance(messages, list) else []


def _titles(rows: list[dict[str, str]]) -> str:
    return ", ".join(f"{row['title']} ({row['org_id']})" for row in rows)


def signed_shape(app: App) -> tuple[str, str]:
    """A shape token, and the target that states its shape."""
    where, params = ("org_id = $1", ["acme"]) if app.database else (None, [])
    token = sign_shape_token(app.secret, table=app.table, where=where, params=params, ttl=12 * 3600)
    stated = {"table": app.table, **({"where": where, "params[1]": params[0]} if where else {})}
    return token, f"/v1/shape?{urlencode(stated)}"


async def _call(
    client: ClientSession, target: str, token: str, method: str = "GET"
) -> tuple[int, Any, str]:
    """The status, the JSON body, and the parameters that continue from this answer."""
    headers = {"authorization": f"Bearer {token}"}
    async with client.request(method, target, headers=headers) as r:
        position = {name: r.headers.get(f"electric-{name}", "") for name in ("offset", "handle")}
        return r.status, await r.json(content_type=None), urlencode(position)


async def _gatekeeper_pattern(app: App, client: ClientSession) -> None:
    print("Gatekeeper pattern: the token names the shape")
    token, target = signed_shape(app)
    status, body, position = await _call(client, f"{target}&offset=-1", token)
    rows = _rows(body)
    shown = _titles(rows) if rows and app.database else f"{len(rows)} rows" if rows else body
    only_acme = not app.database or {row["org_id"] for row in rows} == {"acme"}
    _show("The signed shape syncs", shown, status == 200 and only_acme)

    other = f"/v1/shape?table={app.table}&where=true&offset=-1"
    status, body, _ = await _call(client, other, token)
    _show("Any other shape is refused", f"{status} {body}", status == 403)
    if not app.database:
        print("Pass --database URL to see live updates and the proxy pattern too.")
        return

    _, _, position = await _call(client, f"{target}&{position}", token)
    poll = asyncio.create_task(_call(client, f"{target}&{position}&live=true", token))
    await asyncio.sleep(0.3)
    app.add_row("globex", "Hide the volcano")
    app.add_row("acme", "Paint a tunnel")
    rows = _rows((await poll)[1])
    arrived = [row["title"] for row in rows] == ["Paint a tunnel"]
    _show("Of two new rows, only the shape's own arrives live", _titles(rows), arrived)


async def _proxy_pattern(app: App, client: ClientSession) -> None:
    print("Proxy pattern: a login token, and the policy picks the rows")
    for user, orgs in (("ann", {"acme"}), ("bob", {"globex"}), ("root", {"acme", "globex"})):
        _, body, _ = await _call(client, "/shapes/items?offset=-1", app.login(user))
        rows = _rows(body)
        right = {row["org_id"] for row in rows} == orgs and "secret_note" not in rows[0]
        _show(f"/shapes/items as {user}", _titles(rows) or body, right)
    status, body, _ = await _call(client, "/gatekeeper/items", app.login("bob"), "POST")
    title = "POST /gatekeeper/items trades a login for a shape token"
    _show(title, body.get("params", body), status == 200)


async def walk(app: App) -> None:
    async with ClientSession(app.proxy, timeout=ClientTimeout(total=30)) as client:
        await _gatekeeper_pattern(app, client)
        if app.database:
            await _proxy_pattern(app, client)
