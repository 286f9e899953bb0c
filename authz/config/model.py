"""Every setting and its default. Checks that span settings are in `checks.py`."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field, SecretStr

from authz.config.values import (
    Address,
    BaseUrl,
    Cel,
    Columns,
    CookieName,
    Duration,
    HeaderName,
    Listener,
    Name,
    Origin,
    PassParam,
    ShapePath,
    Size,
    TableName,
    Text,
    Texts,
    Timeout,
    Url,
)

GATEKEEPER_ISSUER = "electric-authz"  # `iss` and `aud` of the gatekeeper's tokens
Secret = Annotated[SecretStr, Field(min_length=1)]


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, hide_input_in_errors=True, use_attribute_docstrings=True
    )


class Electric(Section):
    url: BaseUrl | None = None
    """Where the service reaches Electric, to confirm that a handle is the granted shape's."""
    timeout: Timeout = 2
    """Of confirming a handle."""
    secret: Secret | None = None
    """Electric's ELECTRIC_SECRET. Leave it out only if Electric runs without one."""
    source_id: Text | None = None
    """The source, for Electric Cloud."""
    pass_params: list[PassParam] = []
    """More protocol parameters to pass on, for newer versions of Electric."""
    unchecked_subsets: bool = False
    """Let subsets use casts, arithmetic and more functions, although that can reveal other rows."""


class Cors(Section):
    origins: list[Origin] = ["*"]
    """Any origin without credentials, or a list of origins with credentials."""


class Lookup(Section):
    url: Url
    headers: dict[HeaderName, Secret] = {}
    cache: Duration = 10
    """How long an answer is reused."""
    subject_claim: Text = "sub"
    """Dotted path to the user's ID in the answer."""
    expires_claim: Text = "exp"
    """Dotted path to the credential's expiry in the answer."""


class Introspection(Lookup):
    client_id: Text | None = None
    client_secret: Secret | None = None


class Issuer(Section):
    name: Name
    """What rules see as `issuer`."""
    secret: Secret | None = None
    """An HMAC secret of 32 bytes or more."""
    public_key: Text | None = None
    """A public key, as PEM text."""
    jwks_url: Url | None = None
    session: Lookup | None = None
    """Send the credential to the app's session URL, and use the answer as claims."""
    introspection: Introspection | None = None
    """Send the token to an RFC 7662 endpoint, and use the answer as claims."""
    issuer: Text | None = None
    """The required `iss`. With no other source of keys, they are found by OIDC discovery."""
    audience: Texts | None = None
    audience_claim: Text = "aud"
    algorithms: Texts | None = None
    leeway: Duration = 10
    cookie: CookieName | None = None
    bearer: bool | None = None
    """Whether to accept bearer tokens. On, except for a lookup that has a cookie."""
    shape_tokens: bool = False
    """Whether a `shape` claim from this issuer is a grant."""
    timeout: Timeout = 3
    refresh: Timeout = 300
    """How often keys are fetched."""
    max_stale: Timeout = 86400
    """How long the last good keys serve while fetches fail."""
    insecure_http: bool = False

    @property
    def lookup(self) -> Lookup | None:
        return self.session or self.introspection

    @property
    def fetches_keys(self) -> bool:
        return not (self.secret or self.public_key or self.lookup)

    @property
    def takes_bearer(self) -> bool:
        return not (self.lookup and self.cookie) if self.bearer is None else self.bearer


class Ask(Section):
    authorizer: Name
    input: Cel
    """CEL for the question."""
    allow: Cel | None = None
    """CEL over `answer`. False moves on to the next rule."""


class Rule(Section):
    when: Cel | None = None
    """CEL over claims, issuer, path and params. False moves on to the next rule."""
    ask: Ask | None = None
    where: Text | None = None
    """SQL, with $1, $2 and so on for the values of `params`."""
    params: list[Cel] = []
    all_rows: bool = False
    columns: Columns | None = None
    """Narrows the shape's columns."""
    queryable_columns: Columns | None = None


class Shape(Section):
    table: TableName
    path: ShapePath | None = None
    """Replaces /shapes/NAME. Rules see each {capture} in `path`."""
    columns: Columns | None = None
    queryable_columns: Columns | None = None
    """What subsets may filter and sort on; `columns` by default."""
    subsets: bool = True
    anonymous: bool = False
    """Whether callers with no credentials reach the rules."""
    rules: Annotated[list[Rule], Field(min_length=1)]
    """The first match wins; no match is 403."""


class Authorizer(Section):
    url: Url | None = None
    headers: dict[HeaderName, Secret] = {}
    spicedb: Text | None = None
    """HOST:PORT of SpiceDB's gRPC API."""
    token: Secret | None = None
    ca: Text | None = None
    """PEM text of the authority that signed SpiceDB's certificate."""
    tls: bool | None = None
    """Whether SpiceDB is reached by TLS. On, except on loopback."""
    fully_consistent: bool = True
    timeout: Timeout = 1
    cache: Duration = 0
    max_concurrent: Annotated[int, Field(gt=0)] = 100
    max_answer: Size = 1024 * 1024
    insecure_http: bool = False


class Gatekeeper(Section):
    url: Url
    """The public URL of /v1/shape."""
    secret: Secret | None = None
    private_key: Secret | None = None
    ttl: Timeout = 300


class Tls(Section):
    cert: Text
    """Path of the certificate chain."""
    key: Text
    """Path of the private key, in PKCS #8."""
    client_ca: Text | None = None
    """Path of an authority; the grpc and http listeners then require client certificates."""
    admin: bool = False
    """Whether the admin listener uses TLS too."""

    @property
    def one_way(self) -> "Tls":
        """For listeners whose callers have no certificate."""
        return self.model_copy(update={"client_ca": None})


class Listen(Section):
    grpc: Listener = Address("127.0.0.1", 9191)
    http: Listener = Address("127.0.0.1", 9192)
    admin: Listener = Address("127.0.0.1", 9193)
    public: Listener = Address("127.0.0.1", 9194)
    proxy_key: Secret | None = None
    """What the proxy must send in X-Electric-Authz-Key."""
    tls: Tls | None = None
    insecure_open: bool = False
    drain: Duration = 2
    """After SIGTERM, how long to keep answering while readiness fails."""


class Limits(Section):
    token: Size = 16 * 1024
    body: Size = 1024 * 1024
    target: Size = 9900
    cached_tokens: Annotated[int, Field(gt=0)] = 10_000
    """For each worker. A token counts once for every started KiB."""
    cached_handles: Annotated[int, Field(gt=0)] = 500_000
    """For each worker."""


class Log(Section):
    sample_allows: Annotated[float, Field(ge=0, le=1)] = 1
    """The share of allows that is logged. Denials always are."""


class Config(Section):
    """Configuration of electric-authz."""

    version: Annotated[int, Field(ge=1, le=1)] = 1
    electric: Electric = Electric()
    cors: Cors = Cors()
    issuers: list[Issuer] = []
    shapes: dict[Name, Shape] = {}
    authorizers: dict[Name, Authorizer] = {}
    gatekeeper: Gatekeeper | None = None
    listen: Listen = Listen()
    limits: Limits = Limits()
    log: Log = Log()

    def path_of(self, shape: str) -> str:
        return self.shapes[shape].path or f"/shapes/{shape}"

    @property
    def uses_cookies(self) -> bool:
        return any(issuer.cookie for issuer in self.issuers)

    @property
    def longest_decision(self) -> float:
        """Seconds that one decision can spend waiting for others."""
        asking = (
            sum(self.authorizers[rule.ask.authorizer].timeout for rule in shape.rules if rule.ask)
            for shape in self.shapes.values()
        )
        identifying = (i.timeout for i in self.issuers if i.lookup or i.fetches_keys)
        confirming = self.electric.timeout if self.electric.url else 0
        return max(identifying, default=0) + max(asking, default=0) + confirming


def reveal(secret: SecretStr | None) -> str | None:
    return secret.get_secret_value() if secret else None


def reveal_all(secrets: dict[str, SecretStr]) -> dict[str, str]:
    return {name: secret.get_secret_value() for name, secret in secrets.items()}
