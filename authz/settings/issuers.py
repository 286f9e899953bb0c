"""The settings of each kind of issuer."""

import re
from functools import lru_cache
from typing import Annotated, Any, Literal, cast, get_args
from urllib.parse import urlsplit

from authz.settings.origins import check_origin
from authz.settings.section import (
    Authorities,
    Kind,
    Kinds,
    Mark,
    Password,
    Secret,
    SecretKey,
    Section,
)
from authz.settings.shapes import Ask
from authz.settings.values import (
    OR_VARIABLE,
    Accepted,
    Audiences,
    Cel,
    CookieName,
    Duration,
    HeaderName,
    Name,
    OwnHeader,
    Text,
    Texts,
    Timeout,
    Url,
)

TENANT = "{tenant}"
# Neither can end a segment or a host, or be `..`, so no tenant can steer a fetch elsewhere.
_IN_A_PATH = r"[A-Za-z0-9][A-Za-z0-9_.-]{0,99}"
_IN_A_HOST = r"[a-z0-9](?:[a-z0-9-]{0,61}[a-z0-9])?"
GATEKEEPER_ISSUER = "electric-authz"  # `iss` and `aud` of the gatekeeper's tokens
ANY_TENANT = "{tenantid}"  # in `issuer`, as Entra writes it


class Lookup(Section):
    cache: Duration = 10
    """How long an answer is reused."""
    subject_claim: Text = "sub"
    """Dotted path to the user's ID in the answer."""
    expires_claim: Text = "exp"
    """Dotted path to the credential's expiry in the answer."""


class HttpLookup(Lookup):
    url: Url
    headers: dict[HeaderName, Secret] = {}
    ca: Authorities | None = None


class Session(HttpLookup):
    cookies: Annotated[list[CookieName], OR_VARIABLE] = []
    """More cookies to send beside the issuer's own, such as its signature."""
    renew: bool = False
    """Whether the answer's Set-Cookie for these cookies goes on to the browser."""


class Introspection(HttpLookup):
    client_id: Text | None = None
    client_secret: Password | None = None


class PostgresLookup(Lookup):
    url: Secret
    sql: Text
    """A SELECT with the credential as $1. No row is 401, and one row is the claims."""
    hash: Literal["sha256", "sha384", "sha512"] | None = None
    """Makes $1 the credential's hex digest."""


class KeyFrom(Section):
    authorizer: Name
    input: Cel
    """CEL for the question, over claims that are not verified yet."""
    secret: Cel | None = None
    """CEL over `answer`, for an HMAC secret or a list of them."""
    public_key: Cel | None = None
    """The same, for a public key."""


class Issuer(Kind):
    """What every kind has."""

    name: Name
    """What rules see as `issuer`."""
    issuer: Text | None = None
    """The required `iss`. With no other source of keys, they are found by OIDC discovery.

    With {tenant} in it, each tenant is an issuer, and expressions see its name as `tenant`.
    """
    audience: Audiences | None = None
    """Whom its logins are for. Without it, a token that names an audience is refused."""
    audience_claim: Text = "aud"
    audience_optional: bool = False
    """Whether a token with no audience passes. One that has it must still match."""
    require: Cel | None = None
    """CEL over `claims` and the token's `header`. False is 401."""
    accept: Accepted = []
    """The codes of the risks that you take on, for its callers and its shape tokens."""
    leeway: Duration = 10
    header: OwnHeader | None = None
    """A header that holds the credential. It is tried before the bearer token and cookies."""
    cookie: CookieName | None = None
    bearer: bool | None = None
    """Whether to accept bearer tokens. On, except with a header, or for a lookup with a cookie."""
    shape_tokens: bool = False
    """Whether a `shape` claim from this issuer is a grant."""
    ask: Ask | None = None
    """Asked on each request. If `allow` is false, the credential is revoked."""

    @property
    def lookup(self) -> Lookup | None:
        return None

    @property
    def keys_url(self) -> str | None:
        return cast(str | None, self.given("jwks_url"))

    @property
    def subject_claim(self) -> str:
        return self.lookup.subject_claim if self.lookup else "sub"

    @property
    def has_tenants(self) -> bool:
        return TENANT in (self.issuer or "")

    @property
    def is_for_any_entra_tenant(self) -> bool:
        return ANY_TENANT in (self.issuer or "")

    @property
    def takes_any_tenant(self) -> bool:
        """With no `issuer`, Entra's keys do too, as they sign for all of its tenants."""
        has_entras_keys = not self.issuer and "//login.microsoftonline." in (self.keys_url or "")
        return self.has_tenants or self.is_for_any_entra_tenant or has_entras_keys

    def tenant_of(self, claims: dict[str, Any]) -> str | None:
        if self.is_for_any_entra_tenant:
            return tid if isinstance(tid := claims.get("tid"), str) else None
        if not (self.has_tenants and isinstance(iss := claims.get("iss"), str)):
            return None
        match = _tenant_pattern(self.issuer, self.keys_url).fullmatch(iss)
        return match[1] if match else None

    @property
    def cookies(self) -> list[str]:
        """Its own, then any that go with it."""
        return [self.cookie] if self.cookie else []

    @property
    def takes_bearer(self) -> bool:
        has_own_place = self.header or (self.lookup and self.cookie)
        return not has_own_place if self.bearer is None else self.bearer


class JwtIssuer(Issuer):
    algorithms: Texts | None = None


class SecretIssuer(JwtIssuer):
    KEY = "secret"

    secret: Annotated[SecretKey, Mark.SHARED]
    """An HMAC secret of 32 bytes or more."""


class Base64SecretIssuer(JwtIssuer):
    KEY = "secret_base64"

    secret_base64: SecretKey
    """An HMAC key of raw bytes, as base64."""


class PublicKeyIssuer(JwtIssuer):
    KEY = "public_key"

    public_key: Annotated[Text, Mark.SECRET, Mark.KEY]
    """A public key or a certificate, as PEM, base64 or a JWK."""


class RemoteIssuer(Issuer):
    """Another service has its keys or its sessions."""

    timeout: Timeout = 3


class HttpIssuer(RemoteIssuer):
    ca: Authorities | None = None
    """PEM text of the authorities to trust for its keys or lookup, in place of the system's."""
    insecure_http: bool = False


class FetchedKeysIssuer(JwtIssuer, RemoteIssuer):
    refresh: Timeout = 300
    """How often keys are fetched."""
    max_stale: Timeout = 86400
    """How long the last good keys serve while fetches fail."""


class KeyFromIssuer(FetchedKeysIssuer):
    KEY = "key_from"

    key_from: KeyFrom
    """Ask an authorizer for the key of each token."""


class ProviderIssuer(FetchedKeysIssuer, HttpIssuer):
    """A provider publishes its keys. They are found from `issuer`, by OIDC discovery."""

    jwks_headers: dict[HeaderName, Secret] = {}
    """Sent with each fetch of keys."""

    @property
    def fetches_for_each_tenant(self) -> bool:
        return TENANT in (self.keys_url or self.issuer or "")


class JwksIssuer(ProviderIssuer):
    KEY = "jwks_url"

    jwks_url: Url


class SessionIssuer(HttpIssuer):
    KEY = "session"

    session: Session
    """Send the credential to the app's session URL, and use the answer as claims."""

    @property
    def lookup(self) -> Session:
        return self.session

    @property
    def cookies(self) -> list[str]:
        if not self.cookie:
            return []
        names = [self.cookie, *self.session.cookies]
        # Without this cookie, Better Auth would renew a session that is meant to be short.
        if self.cookie.endswith(".session_token"):
            names.append(self.cookie.removesuffix("session_token") + "dont_remember")
        return names


class IntrospectionIssuer(HttpIssuer):
    KEY = "introspection"

    introspection: Introspection
    """Send the token to an RFC 7662 endpoint, and use the answer as claims."""

    @property
    def lookup(self) -> Introspection:
        return self.introspection


class PostgresIssuer(RemoteIssuer):
    KEY = "postgres"

    postgres: PostgresLookup
    """Look the credential up in a database, and use its row as claims."""

    @property
    def lookup(self) -> PostgresLookup:
        return self.postgres


FixedKeyIssuer = SecretIssuer | Base64SecretIssuer | PublicKeyIssuer
LookupIssuer = SessionIssuer | IntrospectionIssuer | PostgresIssuer
ISSUER_KINDS = Kinds(
    "Issuer",
    [*get_args(FixedKeyIssuer), JwksIssuer, KeyFromIssuer, *get_args(LookupIssuer)],
    default=ProviderIssuer,
    order="name secret secret_base64 public_key key_from jwks_url jwks_headers ca session "
    "introspection postgres issuer audience audience_claim audience_optional require accept "
    "algorithms leeway header cookie bearer shape_tokens ask timeout refresh max_stale",
)


def _is_in_the_host(url: str) -> bool:
    return TENANT in urlsplit(url).netloc


def check_template(url: str) -> None:
    """Raises ValueError."""
    parts = urlsplit(url)
    if url.count(TENANT) != 1 or TENANT not in parts.netloc + parts.path or not parts.netloc:
        raise ValueError(f"write a URL with {TENANT} once, in its path or its host")
    if _is_in_the_host(url):
        domain = parts.netloc.partition(TENANT)[2].partition(":")[0].partition(".")[2]
        try:
            check_origin(f"https://*.{domain.lower()}")
            is_own = not domain.rpartition(".")[2].isdigit()
        except ValueError:
            is_own = False
        if not is_own:
            raise ValueError(
                f"put {TENANT} under your provider's domain, as in {TENANT}.example.com"
            )


@lru_cache(256)
def _tenant_pattern(issuer: str, jwks_url: str | None) -> re.Pattern[str]:
    before, _, after = issuer.partition(TENANT)
    name = _IN_A_HOST if _is_in_the_host(issuer) or _is_in_the_host(jwks_url or "") else _IN_A_PATH
    return re.compile(f"{re.escape(before)}({name}){re.escape(after)}")
