"""Where a credential arrives: in a header of its own, as a bearer token, or in a cookie."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol

from authz.identity import cookies
from authz.identity.claims import invalid


class Presented(Protocol):
    ignored_cookies: tuple[str, ...]
    headers: dict[bytes, bytes]


@dataclass(slots=True)
class Credential:
    text: str = field(repr=False)
    header: tuple[str, str] = field(repr=False)  # as the client sent it, and nothing else of theirs

    @property
    def token(self) -> str:
        return cookies.token_in(self.text) if self.header[0] == "cookie" else self.text


def _is_one_token(text: str) -> bool:
    return bool(text) and "," not in text and " " not in text and "\n" not in text


@dataclass
class Header:
    name: str

    def find(self, request: Presented) -> Credential | None:
        value = request.headers.get(self.name.encode(), b"").decode("latin-1")
        if not value:
            return None
        token = value[7:].strip(" ") if value[:7].lower() == "bearer " else value
        if not _is_one_token(token):
            raise invalid(f"Send one {self.name} header, with one token.")
        return Credential(token, (self.name, value))


class Bearer:
    def find(self, request: Presented) -> Credential | None:
        value = request.headers.get(b"authorization", b"").decode("latin-1")
        if value[:7].lower() != "bearer ":
            return None
        token = value[7:].strip(" ")
        if not _is_one_token(token):
            raise invalid("Send one Authorization header, with one token after Bearer.")
        return Credential(token, ("authorization", f"Bearer {token}"))


@dataclass
class Cookie:
    name: str
    companions: Sequence[str] = ()

    def find(self, request: Presented) -> Credential | None:
        if self.name in request.ignored_cookies:
            return None
        every = request.headers.get(b"cookie", b"").decode("latin-1")
        sent = chunks = cookies.find(every, self.name)
        if not chunks:
            return None
        for name in self.companions:
            sent = sent | cookies.find(every, name)
        header = "; ".join(f"{key}={value}" for key, value in sent.items())
        return Credential(cookies.joined(chunks), ("cookie", header))


Place = Header | Bearer | Cookie
