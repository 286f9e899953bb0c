"""Any API that takes JSON by POST and answers with JSON.

Cerbos, OpenFGA and OPA can each answer 200 without having decided, so each is recognised.
"""

import json
from collections.abc import Awaitable, Callable
from typing import Any
from urllib.parse import urlsplit

from authz.electric.literals import time_text
from authz.outbound.client import Client
from authz.policy.authorizers import cerbos, opa, openfga
from authz.settings.authorizers import HttpAuthorizer
from authz.settings.section import reveal_all


class HttpBackend:
    def __init__(self, settings: HttpAuthorizer) -> None:
        self._url = settings.url
        self._path = urlsplit(self._url).path
        self._headers = {"content-type": "application/json", **reveal_all(settings.headers)}
        self._client = Client(settings.max_concurrent, settings.max_answer, settings.ca)

    def read(self, question: Any) -> Callable[[], Awaitable[Any]]:
        if cerbos.recognises(self._path):
            prepared = cerbos.prepare(question)
            return lambda: cerbos.ask(self._post, self._url, prepared)
        if openfga.recognises(self._path, question):
            return lambda: openfga.ask(self._post, self._url, question)
        if opa.recognises(self._path, question):
            return lambda: opa.ask(self._post, self._url, question)
        return lambda: self._post(self._url, question)

    async def call(self, question: Callable[[], Awaitable[Any]]) -> Any:
        return await question()

    async def _post(self, url: str, question: Any) -> Any:
        body = json.dumps(question, sort_keys=True, default=time_text).encode()
        return await self._client.json(url, self._headers, body)

    async def close(self) -> None:
        await self._client.close()
