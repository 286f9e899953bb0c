"""The app's own session URL, asked with the caller's credential."""

import posixpath
import re
from urllib.parse import urlsplit

from authz.base.reasons import Reason, Refusal
from authz.identity import cookies
from authz.identity.claims import dig, subject_text
from authz.identity.issuers.lookup import MAX_ANSWER, Found
from authz.identity.places import Credential
from authz.outbound.client import Client, Unavailable
from authz.settings import model
from authz.telemetry import log

_SIGNED_OUT = (204, 302, 303, 307, 401, 403)  # apps redirect to their login page
MAX_RENEWED = 8  # nginx's file has a line for each
_MAX_CHARACTERS = 24_000  # of all together; nginx gets each twice, in a buffer of 64 KiB
_HAS_PATH = re.compile(r"(?i);\s*path\s*=\s*/").search


class Session:
    def __init__(self, issuer: model.Issuer, settings: model.Session) -> None:
        self._name = issuer.name
        self._settings = settings
        self._renewable = issuer.cookies if settings.renew else []
        self._headers = model.reveal_all(settings.headers)
        self._client = Client(max_answer=MAX_ANSWER, ca=settings.ca or issuer.ca)

    async def find(self, credential: Credential) -> Found:
        name, value = credential.header
        headers = {**self._headers, name: value}
        try:
            claims, set_cookies = await self._client.json_and_cookies(self._settings.url, headers)
        except Unavailable as error:
            if error.status in _SIGNED_OUT:
                return Found(None)
            raise
        # Apps answer 200 with {"user": null} for nobody.
        path = self._settings.subject_claim
        if isinstance(claims, dict) and not subject_text(dig(claims, path)):
            message = f"The session has no {path} (subject_claim); sign in again."
            raise Refusal(Reason.INVALID_SESSION, message)
        return Found(claims, self._renewed(set_cookies) if name == "cookie" else ())

    def _renewed(self, set_cookies: list[str]) -> tuple[str, ...]:
        # With no Path, a browser would keep a second cookie, under the shape's path.
        path = f"; Path={posixpath.dirname(urlsplit(self._settings.url).path) or '/'}"
        own = tuple(
            text if _HAS_PATH(text) else text + path
            for text in set_cookies
            if cookies.is_set_by(text, self._renewable)
        )
        whole = "".join(own)
        fits = len(own) <= MAX_RENEWED and len(whole) <= _MAX_CHARACTERS
        if fits and whole.isascii() and whole.isprintable():
            return own
        # All or none: a session without its new signature would sign the user out.
        cause = f"it may set {MAX_RENEWED} cookies, in {_MAX_CHARACTERS} ASCII characters"
        log.event("warning", "renewal_dropped", issuer=self._name, cause=cause)
        return ()

    async def close(self) -> None:
        await self._client.close()
