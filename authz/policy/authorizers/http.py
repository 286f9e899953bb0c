"""Any API that takes JSON by POST and answers with JSON.

Cerbos, OpenFGA and OPA can each answer 200 without having decided, so each is recognised.
"""

from collections.abc import Awaitable, Callable
from typing import Any
from urllib.parse import urlsplit

from authz.base.resources import Resources
from authz.outbound.client import Client
from authz.policy.authorizers import cerbos, opa, openfga
from authz.policy.authorizers.values import as_json
from authz.settings.authorizers import HttpAuthorizer
from authz.settings.section import reveal_all


class HttpBackend:
    def __init__(self, settings: HttpAuthorizer, resources: Resources) -> None:
        self._url = settings.url
        self._path = urlsplit(self._url).path
        self._headers = {"content-type": "application/json", **reveal_all(settings.headers)}
        client = Client(settings.max_concurrent, settings.max_answer, settings.ca)
        self._client = resources.own(client)

    def prepare(self, question: Any) -> Callable[[], Awaitable[Any]]:
        if cerbos.recognises(self._path):
            prepared = cerbos.prepare(question)
            return lambda: cerbos.ask(self._post, self._url, prepared)
        if openfga.recognises(self._path, question):
            return lambda: openfga.ask(self._post, self._url, question)
        if opa.recognises(self._path, question):
            return lambda: opa.ask(self._post, self._url, question)
        return lambda: self._post(self._url, question)

    async def _post(self, url: str, question: Any) -> Any:
        return await self._client.json(url, self._headers, as_json(question))
