"""The page of `inspect`. It is for one user on loopback, who has the token in its URL."""

import hmac
import json
import secrets
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2
from aiohttp import web
from aiohttp.typedefs import Handler

from authz.base import strict_json
from authz.inspection.survey import Person, ShapeResult
from authz.inspection.views import Views, counted
from authz.inspection.workspace import Workspace

if TYPE_CHECKING:
    from authz.inspection.rows import RowReader

_FILES = Path(__file__).with_name("page")
_HEADERS = {
    "content-security-policy": "default-src 'none'; script-src 'self'; style-src 'self'; "
    "connect-src 'self'; img-src data:; form-action 'self'; frame-ancestors 'none'",
    "referrer-policy": "no-referrer",
    "cache-control": "no-store",
    "x-content-type-options": "nosniff",
}


class Page:
    def __init__(self, workspace: Workspace, rows: "RowReader | None") -> None:
        self._workspace, self._rows = workspace, rows
        self._token = secrets.token_urlsafe(24)
        self._hosts: set[str] = set()
        self._templates = jinja2.Environment(
            loader=jinja2.FileSystemLoader(_FILES),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        self._templates.filters["json"] = lambda value: json.dumps(value, ensure_ascii=False)

    async def start(self, port: int) -> str:
        """Returns its URL."""
        app = web.Application(middlewares=[self._guard])
        pages: dict[str, Handler] = {
            "": self._shapes,
            "grid": self._grid,
            "shape": self._shape,
            "count": self._count,
            "version": self._version,
        }
        app.add_routes(web.get(f"/{{token}}/{name}", page) for name, page in pages.items())
        app.router.add_get(r"/{token}/{file:page\.(css|js)}", self._file)
        app.router.add_post("/{token}/", self._add_caller)
        runner = web.AppRunner(app, access_log=None)
        await runner.setup()
        await web.TCPSite(runner, "127.0.0.1", port).start()
        port = runner.addresses[0][1]
        self._hosts = {f"127.0.0.1:{port}", f"localhost:{port}"}
        return f"http://127.0.0.1:{port}/{self._token}/"

    @web.middleware
    async def _guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        # Another site's name can be made to lead to loopback, so Host is checked too.
        given = request.raw_path[1:].partition("/")[0].encode(errors="replace")
        if request.host not in self._hosts or not hmac.compare_digest(given, self._token.encode()):
            raise web.HTTPForbidden(text="Open the URL that `electric-authz inspect` printed.")
        response = await handler(request)
        response.headers.update(_HEADERS)
        return response

    def _render(self, template: str, **values: Any) -> web.Response:
        values |= {"workspace": self._workspace, "has_database": bool(self._rows)}
        text = self._templates.get_template(template).render(values)
        body = text.encode(errors="replace")
        return web.Response(body=body, content_type="text/html", charset="utf-8")

    def _person(self, request: web.Request) -> Person:
        people = self._workspace.people
        return next((one for one in people if one.name == request.query.get("caller")), people[0])

    async def _shapes(self, request: web.Request, error: str = "") -> web.Response:
        person = self._person(request)
        await self._workspace.survey.refresh()
        results = await self._results_of(person)
        views = Views(self._workspace.survey, self._rows)
        shapes = await views.summaries(results)
        return self._render(
            "shapes.html", person=person, shapes=shapes, error=error or views.trouble
        )

    async def _results_of(self, person: Person) -> dict[str, ShapeResult]:
        survey, inputs = self._workspace.survey, self._workspace.inputs_of(person)
        return {
            name: await survey.decide(person, name, inputs.get(name, ())) for name in survey.shapes
        }

    async def _grid(self, request: web.Request) -> web.Response:
        await self._workspace.survey.refresh()
        columns = [await self._results_of(person) for person in self._workspace.people]
        return self._render("grid.html", person=self._person(request), columns=columns)

    async def _decide_one(self, request: web.Request) -> tuple[str, dict[str, str], ShapeResult]:
        survey, person = self._workspace.survey, self._person(request)
        name = request.query.get("shape", "")
        if name not in survey.shapes:
            raise web.HTTPNotFound(text="The policy no longer has this shape.")
        usual = dict(self._workspace.inputs_of(person).get(name, ()))
        inputs = {
            key: request.query.get(key, usual.get(key, "")) for key in survey.input_names(name)
        }
        given = tuple((key, value) for key, value in inputs.items() if value)
        return name, inputs, await survey.decide(person, name, given)

    async def _shape(self, request: web.Request) -> web.Response:
        name, inputs, result = await self._decide_one(request)
        key = {k.removeprefix("key."): v for k, v in request.query.items() if k.startswith("key.")}
        shape = await Views(self._workspace.survey, self._rows).details(name, result, key)
        return self._render("details.html", shape=shape, inputs=inputs, key=key)

    async def _count(self, request: web.Request) -> web.Response:
        _, _, result = await self._decide_one(request)
        return web.Response(text=await counted(self._rows, result.grant))

    async def _add_caller(self, request: web.Request) -> web.Response:
        form = await request.post()
        text, issuer = str(form.get("who", "")).strip(), str(form.get("issuer", ""))
        try:
            if text.startswith("{"):
                person = self._workspace.add(strict_json.loads(text.encode()), issuer or None)
            else:
                person = await self._workspace.add_by_credential(text)
        except ValueError as error:
            return await self._shapes(request, f"That caller was not added: {error}")
        location = request.rel_url.with_query(caller=person.name)
        return web.Response(status=303, headers={"location": str(location)})

    async def _version(self, _: web.Request) -> web.Response:
        return web.Response(text=str(self._workspace.version))

    async def _file(self, request: web.Request) -> web.StreamResponse:
        return web.FileResponse(_FILES / request.match_info["file"])
