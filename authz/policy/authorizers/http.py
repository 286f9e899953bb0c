"""Any API that takes JSON by POST and answers with JSON."""

import json
from typing import Any

from authz.outbound import Client
from authz.settings import model


class Http:
    def __init__(self, settings: model.Authorizer) -> None:
        self._url = settings.url or ""
        self._headers = {"content-type": "application/json", **model.reveal_all(settings.headers)}
        self._client = Client(settings.max_concurrent, settings.max_answer, settings.ca)

    def read(self, question: Any) -> bytes:
        return json.dumps(question, sort_keys=True).encode()

    async def call(self, question: bytes) -> Any:
        return await self._client.json(self._url, self._headers, question)

    async def close(self) -> None:
        await self._client.close()
