"""The settings, by section."""

from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, SecretStr, model_validator
from pydantic.json_schema import SkipJsonSchema

from authz.electric.query import SHAPE_PATH
from authz.settings.tenants import TENANT, tenant_in
from authz.settings.values import (
    OR_VARIABLE,
    Accepted,
    Address,
    Audiences,
    BaseUrl,
    Cel,
    Columns,
    CookieName,
    Duration,
    FactName,
    HeaderName,
    Listener,
    Name,
    Origin,
    OwnHeader,
    OwnParam,
    PassParam,
    Period,
    Prefix,
    SettingName,
    ShapePath,
    Size,
    TableName,
    Text,
    Texts,
    Timeout,
    Url,
)

GATEKEEPER_ISSUER = "electric-authz"  # `iss` and `aud` of the gatekeeper's tokens
ANY_TENANT = "{tenantid}"  # in `issuer`, as Entra writes it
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
    ca: Text | None = None
    """PEM text of the authorities to trust for `url`, in place of the system's."""
    secret: Secret | None = None
    """Electric's ELECTRIC_SECRET. Leave it out only if Electric runs without one."""
    source_id: Text | None = None
    """The source, for Electric Cloud."""
    pass_params: Annotated[list[PassParam], OR_VARIABLE] = []
    """More protocol parameters to pass on, for newer versions of Electric."""
    unchecked_subsets: bool = False
    """Let subsets use casts, arithmetic and more functions, although that can reveal other rows."""


class Cors(Section):
    origins: Annotated[list[Origin], OR_VARIABLE] = ["*"]
    """Any origin without credentials, or a list, with credentials. In it, * is within a label."""


class Ask(Section):
    authorizer: Name
    input: Cel
    """CEL for the question."""
    allow: Cel | None = None
    """CEL over `answer`. False moves on to the next rule; for an issuer, it is 401."""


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
    ca: Text | None = None


class Session(HttpLookup):
    cookies: Annotated[list[CookieName], OR_VARIABLE] = []
    """More cookies to send beside the issuer's own, such as its signature."""
    renew: bool = False
    """Whether the answer's Set-Cookie for these cookies goes on to the browser."""


class Introspection(HttpLookup):
    client_id: Text | None = None
    client_secret: Secret | None = None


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


class Issuer(Section):
    name: Name
    """What rules see as `issuer`."""
    secret: Secret | None = None
    """An HMAC secret of 32 bytes or more."""
    secret_base64: Secret | None = None
    """An HMAC key of raw bytes, as base64."""
    public_key: Text | None = None
    """A public key or a certificate, as PEM, base64 or a JWK."""
    key_from: KeyFrom | None = None
    """Ask an authorizer for the key of each token."""
    jwks_url: Url | None = None
    jwks_headers: dict[HeaderName, Secret] = {}
    """Sent with each fetch of keys."""
    ca: Text | None = None
    """PEM text of the authorities to trust for its keys or lookup, in place of the system's."""
    session: Session | None = None
    """Send the credential to the app's session URL, and use the answer as claims."""
    introspection: Introspection | None = None
    """Send the token to an RFC 7662 endpoint, and use the answer as claims."""
    postgres: PostgresLookup | None = None
    """Look the credential up in a database, and use its row as claims."""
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
    algorithms: Texts | None = None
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
    timeout: Timeout = 3
    refresh: Timeout = 300
    """How often keys are fetched."""
    max_stale: Timeout = 86400
    """How long the last good keys serve while fetches fail."""
    insecure_http: bool = False

    @property
    def lookup(self) -> Lookup | None:
        return self.session or self.introspection or self.postgres

    @property
    def subject_claim(self) -> str:
        return self.lookup.subject_claim if self.lookup else "sub"

    @property
    def fetches_keys(self) -> bool:
        has_own = self.secret or self.secret_base64 or self.public_key
        return not (has_own or self.lookup or self.key_from)

    @property
    def has_tenants(self) -> bool:
        return TENANT in (self.issuer or "")

    @property
    def is_for_any_entra_tenant(self) -> bool:
        return ANY_TENANT in (self.issuer or "")

    @property
    def takes_any_tenant(self) -> bool:
        """With no `issuer`, Entra's keys do too, as they sign for all of its tenants."""
        has_entras_keys = not self.issuer and "//login.microsoftonline." in (self.jwks_url or "")
        return self.has_tenants or self.is_for_any_entra_tenant or has_entras_keys

    @property
    def fetches_for_each_tenant(self) -> bool:
        return self.fetches_keys and TENANT in (self.jwks_url or self.issuer or "")

    def tenant_of(self, claims: dict[str, Any]) -> str | None:
        if self.is_for_any_entra_tenant:
            return tid if isinstance(tid := claims.get("tid"), str) else None
        if not (self.issuer and self.has_tenants):
            return None
        return tenant_in(claims.get("iss"), self.issuer, self.jwks_url)

    @property
    def cookies(self) -> list[str]:
        """Its own, then those that go with it to its session URL."""
        if not (self.cookie and self.session):
            return [self.cookie] if self.cookie else []
        names = [self.cookie, *self.session.cookies]
        # Without this cookie, Better Auth would renew a session that is meant to be short.
        if self.cookie.endswith(".session_token"):
            names.append(self.cookie.removesuffix("session_token") + "dont_remember")
        return names

    @property
    def takes_bearer(self) -> bool:
        has_own_place = self.header or (self.lookup and self.cookie)
        return not has_own_place if self.bearer is None else self.bearer


class Filter(Section):
    when: Cel | None = None
    """CEL. False leaves this filter out."""
    where: Text
    """SQL, with its own $1, $2 and so on."""
    params: list[Cel] = []


class Rule(Section):
    when: Cel | None = None
    """CEL over the caller and the request. False moves on to the next rule."""
    ask: Ask | None = None
    where: Text | None = None
    """SQL, with $1, $2 and so on for the values of `params`."""
    params: list[Cel] = []
    all_rows: bool = False
    and_: Annotated[list[Filter], Field(alias="and")] = []
    """More filters. Each that applies is ANDed."""
    columns: Columns | None = None
    """Narrows the shape's columns."""
    queryable_columns: Columns | None = None
    schema_: Annotated[Cel | None, Field(alias="schema")] = None
    """CEL for the table's schema."""
    electric: Cel | None = None
    """CEL for a name in `electrics`."""

    @property
    def wheres(self) -> list[str]:
        """Its own filter, and every optional one."""
        return [*filter(None, [self.where]), *(one.where for one in self.and_)]


Rules = Annotated[list[Rule], Field(min_length=1)]


def _listed_rules(value: Any) -> Any:
    if value == []:
        raise ValueError("cannot be empty")
    return [] if isinstance(value, str) else value


def _rule_set_name(value: Any) -> str | None:
    return value if isinstance(value, str) else None


class Shape(Section):
    table: TableName
    path: ShapePath | None = None
    """Replaces /shapes/NAME. Rules see each {capture} in `path`. Shapes may share one."""
    match: dict[OwnParam, Text] = {}
    """Query parameters that a request must have, with these values, to get this shape."""
    query: Annotated[list[OwnParam], OR_VARIABLE] = []
    """The app's own query parameters, which rules see in `query`."""
    headers: Annotated[list[OwnHeader], OR_VARIABLE] = []
    """Request headers that rules see in `headers`."""
    client_where: Literal["refuse", "narrow", "ignore"] = "refuse"
    """What becomes of a client's own `where`."""
    client_columns: Literal["narrow", "ignore"] = "narrow"
    """What becomes of a client's own `columns`."""
    columns: Columns | None = None
    queryable_columns: Columns | None = None
    """What subsets may filter and sort on; `columns` by default."""
    subsets: bool = True
    history: Period | None = None
    """Replaces the top-level `history` for this shape."""
    anonymous: bool = False
    """Whether callers with no credentials reach the rules."""
    stale_cookie: Literal["refuse", "ignore"] = "refuse"
    """With `ignore`, a cookie that is refused counts as none."""
    accept: Accepted = []
    """The codes of the risks that you take on for this shape."""
    rules: Annotated[list[Rule], BeforeValidator(_listed_rules, json_schema_input_type=Rules | str)]
    """The first match wins; no match is 403. Or the name of one of `rule_sets`."""
    # That name. `Config` puts the set's rules in `rules`.
    rule_set: SkipJsonSchema[
        Annotated[str | None, BeforeValidator(_rule_set_name), Field(alias="rules")]
    ] = None


class Authorizer(Section):
    url: Url | None = None
    headers: dict[HeaderName, Secret] = {}
    postgres: Secret | None = None
    """A database's URL."""
    sql: Text | None = None
    """A SELECT. The input is the list of its parameters, and the answer {"rows": [...]}."""
    role: Text | None = None
    """The database role that `sql` runs as."""
    settings: dict[SettingName, Cel] = {}
    """What current_setting() gives while `sql` runs. Each is CEL; a map is sent as JSON."""
    spicedb: Text | None = None
    """HOST:PORT of SpiceDB's gRPC API."""
    token: Secret | None = None
    ca: Text | None = None
    """PEM text of the authority to trust, in place of the system's."""
    tls: bool | None = None
    """Whether SpiceDB is reached by TLS. On, except on loopback."""
    fully_consistent: bool = True
    timeout: Timeout = 1
    cache: Duration = 0
    max_concurrent: Annotated[int, Field(gt=0)] = 100
    max_answer: Size = 1024 * 1024
    insecure_http: bool = False


class Fact(Section):
    authorizer: Name | None = None
    input: Cel = "[]"
    """CEL for the authorizer's question."""
    value: Cel
    """CEL. With an authorizer, it sees `answer`."""


def _as_fact(value: Any) -> Any:
    return {"value": value} if isinstance(value, str) else value


FactOrCel = Annotated[Fact, BeforeValidator(_as_fact, json_schema_input_type=Fact | Cel)]


class Gatekeeper(Section):
    url: Url
    """The public URL of /v1/shape."""
    secret: Secret | None = None
    private_key: Secret | None = None
    ttl: Timeout = 300
    claims: Annotated[list[Text], OR_VARIABLE] = []
    """Claims to copy from the login into its tokens."""
    ask: Ask | None = None
    """Asked on each request with one of its tokens, as an issuer's is."""

    @property
    def as_issuer(self) -> Issuer:
        name = GATEKEEPER_ISSUER
        issuer = Issuer(name="gatekeeper", issuer=name, audience=[name], shape_tokens=True)
        # No leeway: its tokens must not outlive the credentials that earned them.
        return issuer.model_copy(update={"leeway": 0, "ask": self.ask})


class Tls(Section):
    cert: Text
    """Path of the certificate chain."""
    key: Text
    """Path of the private key, in PKCS #8."""
    client_ca: Text | None = None
    """Path of an authority; the grpc and http listeners then require client certificates."""
    admin: bool = False
    """Whether the admin listener uses TLS too."""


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
    cached_tokens: Annotated[int, Field(gt=0)] = 1_000_000
    """Verified signatures that each worker remembers, in 16 bytes each."""
    cached_handles: Annotated[int, Field(gt=0)] = 2_000_000
    """Confirmed handles that each worker remembers, in 16 bytes each."""
    shapes_per_minute: Annotated[int, Field(gt=0)] | None = None
    """New shapes for one subject at one worker; then 429."""
    database_connections: Annotated[int, Field(gt=0)] = 10
    """From each worker to each database."""


class Log(Section):
    sample_allows: Annotated[float, Field(ge=0, le=1)] = 1
    """The share of allows that is logged. Denials always are."""


class Config(Section):
    """Configuration of electric-authz."""

    version: Annotated[int, Field(ge=1, le=1)] = 1
    include: Texts = []
    """Files, or patterns with *, that have more facts, authorizers, rule sets and shapes."""
    prefix: Prefix = ""
    """Goes before /v1/shape, /shapes/NAME and the gatekeeper's routes."""
    max_age: Duration | None = None
    """The longest that a browser may reuse an answer; Electric's by default."""
    history: Period | None = None
    """A sync that starts sees nothing that left its shape longer ago. No limit by default."""
    electric: Electric = Electric()
    electrics: dict[Name, Electric] = {}
    """More Electrics, which a rule or a shape token may name. Each needs a `url`."""
    cors: Cors = Cors()
    issuers: list[Issuer] = []
    facts: dict[FactName, FactOrCel] = {}
    """What expressions read as facts.NAME. Each is worked out once, when it is first read."""
    rule_sets: dict[Name, Rules] = {}
    shapes: dict[Name, Shape] = {}
    authorizers: dict[Name, Authorizer] = {}
    gatekeeper: Gatekeeper | None = None
    listen: Listen = Listen()
    limits: Limits = Limits()
    log: Log = Log()

    @model_validator(mode="after")
    def _fill_in_rule_sets(self) -> Self:
        for name, shape in self.shapes.items():
            if shape.rule_set:
                rules = self.rule_sets.get(shape.rule_set, [])
                self.shapes[name] = shape.model_copy(update={"rules": rules})
        return self

    def rule_location(self, shape: str, index: int) -> tuple[str | int, ...]:
        rule_set = self.shapes[shape].rule_set
        return ("rule_sets", rule_set, index) if rule_set else ("shapes", shape, "rules", index)

    @property
    def shape_path(self) -> str:
        return self.prefix + SHAPE_PATH

    def path_of(self, shape: str) -> str:
        return self.shapes[shape].path or f"{self.prefix}/shapes/{shape}"

    @property
    def all_electrics(self) -> dict[str | None, Electric]:
        """The default one has no name."""
        return dict([(None, self.electric), *self.electrics.items()])

    @property
    def all_issuers(self) -> list[Issuer]:
        return [*self.issuers, *([self.gatekeeper.as_issuer] if self.gatekeeper else [])]

    @property
    def login_issuers(self) -> list[Issuer]:
        """Those whose callers meet the rules. A gatekeeper signs only shape tokens."""
        return [issuer for issuer in self.issuers if issuer.issuer != GATEKEEPER_ISSUER]

    @property
    def has_history(self) -> bool:
        return bool(self.history) or any(shape.history for shape in self.shapes.values())

    @property
    def uses_cookies(self) -> bool:
        return any(issuer.cookie for issuer in self.issuers)

    @property
    def renewed_cookies(self) -> list[str]:
        renewing = (issuer for issuer in self.issuers if issuer.session and issuer.session.renew)
        return sorted({name for issuer in renewing for name in issuer.cookies})

    @property
    def paths_without_subsets(self) -> list[str]:
        """Where a POST cannot be meant for Electric."""
        taken = {self.path_of(name) for name, shape in self.shapes.items() if shape.subsets}
        if taken or any(issuer.shape_tokens for issuer in self.all_issuers):
            taken.add(self.shape_path)  # which serves other paths' shapes too
        return sorted(set(map(self.path_of, self.shapes)) - taken)

    @property
    def own_headers(self) -> list[str]:
        """The headers of the app's choosing that a decision may read. Electric gets none."""
        declared = (name for shape in self.shapes.values() for name in shape.headers)
        return sorted({*declared, *(issuer.header for issuer in self.issuers if issuer.header)})

    @property
    def longest_decision(self) -> float:
        """Seconds that one decision can spend waiting for others."""

        def asking(ask: Ask | None) -> float:
            return self.authorizers[ask.authorizer].timeout if ask else 0

        identifying = (
            asking(issuer.ask)
            + (issuer.timeout if issuer.lookup or issuer.fetches_keys or issuer.key_from else 0)
            for issuer in self.issuers
        )
        by_gatekeeper = asking(self.gatekeeper.ask) if self.gatekeeper else 0
        granting = (sum(asking(rule.ask) for rule in s.rules) for s in self.shapes.values())
        calls = 2 if self.limits.shapes_per_minute else 1  # the limit may ask first
        confirming = calls * max(
            one.timeout if one.url else 0 for one in self.all_electrics.values()
        )
        asked = {fact.authorizer for fact in self.facts.values() if fact.authorizer}
        # Enough for two facts in turn, each of which may wait behind a call that is under way.
        learning = 4 * max((self.authorizers[name].timeout for name in asked), default=0)
        return max([by_gatekeeper, *identifying]) + max(granting, default=0) + learning + confirming


def reveal(secret: SecretStr | None) -> str | None:
    return secret.get_secret_value() if secret else None


def reveal_all(secrets: dict[str, SecretStr]) -> dict[str, str]:
    return {name: secret.get_secret_value() for name, secret in secrets.items()}
