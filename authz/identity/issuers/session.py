"""The app's own session URL, asked with the caller's credential."""

import posixpath
import re
from urllib.parse import urlsplit

from authz.base.reasons import Reason, Refusal
from authz.base.resources import Resources
from authz.identity import cookies
from authz.identity.claims import dig, subject_text
from authz.identity.issuers.lookup import MAX_ANSWER, Found
from authz.identity.places import Credential
from authz.outbound.client import Client, Unavailable
from authz.settings.issuers import SessionIssuer
from authz.settings.section import reveal_all
from authz.telemetry import log

_SIGNED_OUT = (204, 302, 303, 307, 401, 403)  # apps redirect to their login page
# Auth.js sets this cookie whenever it is not sent, and a lookup never sends it.
_IS_FROM_AUTHJS = re.compile(r"[^=;]*\.callback-url=").match
MAX_RENEWED = 8  # nginx's file has a line for each
_MAX_CHARACTERS = 24_000  # of all together; nginx gets each twice, in a buffer of 64 KiB
_HAS_PATH = re.compile(r"(?i);\s*path\s*=\s*/").search


class SessionDirectory:
    def __init__(self, issuer: SessionIssuer, resources: Resources) -> None:
        self._name = issuer.name
        self._settings = settings = issuer.session
        self._cookies = issuer.cookies
        self._headers = reveal_all(settings.headers)
        self._client = resources.own(Client(max_answer=MAX_ANSWER, ca=settings.ca or issuer.ca))

    async def find(self, credential: Credential) -> Found:
        name, value = credential.header
        headers = {**self._headers, name: value}
        status, claims, set_cookies = await self._client.status_json_and_cookies(
            self._settings.url, headers
        )
        if name != "cookie":
            set_cookies = []
        own = [text for text in set_cookies if cookies.is_set_by(text, self._cookies)]
        if status in _SIGNED_OUT:
            return Found(None)
        if status != 200:
            advice = ". Exempt this service from the URL's rate limit" if status == 429 else ""
            raise Unavailable(f"it answered {status}{advice}")
        path = self._settings.subject_claim
        if subject_text(dig(claims, path)):
            return Found(claims, self._renewed(own) if self._settings.renew else ())
        if any(map(_IS_FROM_AUTHJS, set_cookies)):
            _check_authjs_signed_out(own, path)
        if isinstance(claims, dict):  # apps answer 200 with {"user": null} for nobody
            message = f"The session has no {path} (subject_claim); sign in again."
            raise Refusal(Reason.INVALID_SESSION, message)
        return Found(claims)

    def _renewed(self, set_cookies: list[str]) -> tuple[str, ...]:
        # With no Path, a browser would keep a second cookie, under the shape's path.
        path = f"; Path={posixpath.dirname(urlsplit(self._settings.url).path) or '/'}"
        own = tuple(text if _HAS_PATH(text) else text + path for text in set_cookies)
        whole = "".join(own)
        fits = len(own) <= MAX_RENEWED and len(whole) <= _MAX_CHARACTERS
        if fits and whole.isascii() and whole.isprintable():
            return own
        # All or none: a session without its new signature would sign the user out.
        cause = f"it may set {MAX_RENEWED} cookies, in {_MAX_CHARACTERS} ASCII characters"
        log.event("warning", "renewal_dropped", issuer=self._name, cause=cause)
        return ()


def _check_authjs_signed_out(own_cookies: list[str], subject_claim: str) -> None:
    """Auth.js answers null in an outage too. Only for an ended session does it clear the cookie."""
    if not own_cookies:
        raise Unavailable(
            "Auth.js neither found the session nor ended it. "
            "Check its database, and that it has the same name for the cookie"
        )
    if not all(map(cookies.is_cleared_by, own_cookies)):
        raise Unavailable(
            f"Auth.js's session has no {subject_claim} (subject_claim). "
            "Add the user's ID in its session callback"
        )
