"""The app's own session URL, asked with the caller's credential."""

from typing import Any

from authz.identity.caller import subject_text
from authz.identity.issuers.lookup import MAX_ANSWER, dig
from authz.identity.places import Credential
from authz.outbound import Client, Unavailable
from authz.reasons import Reason, Refusal
from authz.settings import model

_SIGNED_OUT = (204, 302, 303, 307, 401, 403)  # apps redirect to their login page


class Session:
    def __init__(self, settings: model.Session, ca: str | None) -> None:
        self._settings = settings
        self._headers = model.reveal_all(settings.headers)
        self._client = Client(max_answer=MAX_ANSWER, ca=ca)

    async def claims(self, credential: Credential) -> Any:
        name, value = credential.header
        try:
            claims = await self._client.json(self._settings.url, {**self._headers, name: value})
        except Unavailable as error:
            if error.status in _SIGNED_OUT:
                return None
            raise
        # Apps answer 200 with {"user": null} for nobody.
        path = self._settings.subject_claim
        if isinstance(claims, dict) and not subject_text(dig(claims, path)):
            message = f"The session has no {path} (subject_claim); sign in again."
            raise Refusal(Reason.INVALID_SESSION, message)
        return claims

    async def close(self) -> None:
        await self._client.close()
