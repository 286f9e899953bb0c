"""The whole configuration, and the sections that are about the service itself."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from authz.electric.query import SHAPE_PATH
from authz.electric.shape import ALL
from authz.settings.authorizers import AUTHORIZER_KINDS, Authorizer
from authz.settings.issuers import GATEKEEPER_ISSUER, ISSUER_KINDS, Issuer, JwtIssuer, SessionIssuer
from authz.settings.section import Authorities, Mark, SecretKey, Section
from authz.settings.shapes import Ask, FactOrCel, Rules, Shape
from authz.settings.values import (
    OR_VARIABLE,
    Address,
    BaseUrlOrOff,
    Duration,
    FactName,
    HistorySetting,
    Listener,
    Name,
    Origin,
    PassParam,
    Prefix,
    Size,
    Text,
    Texts,
    Timeout,
    Url,
)


class Electric(Section):
    url: Annotated[BaseUrlOrOff, Mark.ELECTRIC_URL] = None
    """Where the service reaches Electric; by default --electric or ELECTRIC_URL. Or `off`."""
    timeout: Timeout = 2
    """Of confirming a handle."""
    ca: Authorities | None = None
    """PEM text of the authorities to trust for `url`, in place of the system's."""
    secret: Annotated[SecretKey, Mark.SHARED] | None = None
    """Electric's ELECTRIC_SECRET. Leave it out only if Electric runs without one."""
    source_id: Annotated[Text, Mark.SECRET] | None = None
    """The source, for Electric Cloud."""
    pass_params: Annotated[list[PassParam], OR_VARIABLE] = []
    """More protocol parameters to pass on, for newer versions of Electric."""
    unchecked_subsets: bool = False
    """Let subsets use casts, arithmetic and more functions, although that can reveal other rows."""

    @property
    def is_off(self) -> bool:
        """A `url` that is only left out may still be given to `serve`."""
        return self.url is None and "url" in self.model_fields_set


class Cors(Section):
    origins: Annotated[list[Origin], OR_VARIABLE] = ["*"]
    """Any origin without credentials, or a list, with credentials. In it, * is within a label."""


class Gatekeeper(Section):
    url: Url
    """The public URL of /v1/shape."""
    secret: SecretKey | None = None
    private_key: SecretKey | None = None
    ttl: Timeout = 300
    claims: Annotated[list[Text], OR_VARIABLE] = []
    """Claims to copy from the login into its tokens."""
    ask: Ask | None = None
    """Asked on each request with one of its tokens, as an issuer's is."""

    @property
    def as_issuer(self) -> JwtIssuer:
        name = GATEKEEPER_ISSUER
        issuer = JwtIssuer(name="gatekeeper", issuer=name, audience=[name], shape_tokens=True)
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
    proxy_key: SecretKey | None = None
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
    max_age: Duration = 0
    """The longest that a browser may reuse an answer without asking."""
    history: HistorySetting | None = None
    """Callers share shapes, and this much of their past: a duration, or `all`. None by default."""
    electric: Electric = Electric()
    electrics: dict[Name, Electric] = {}
    """More Electrics, which a rule or a shape token may name. Each needs a `url`."""
    cors: Cors = Cors()
    issuers: list[Annotated[Issuer, ISSUER_KINDS]] = []
    facts: dict[FactName, FactOrCel] = {}
    """What expressions read as facts.NAME. Each is worked out once, when it is first read."""
    rule_sets: dict[Name, Rules] = {}
    shapes: dict[Name, Shape] = {}
    authorizers: dict[Name, Annotated[Authorizer, AUTHORIZER_KINDS]] = {}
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
    def all_asks(self) -> list[Ask]:
        asks = [rule.ask for shape in self.shapes.values() for rule in shape.rules]
        return [ask for ask in (*asks, *(one.ask for one in self.all_issuers)) if ask]

    @property
    def login_issuers(self) -> list[Issuer]:
        """Those whose callers meet the rules. A gatekeeper signs only shape tokens."""
        return [issuer for issuer in self.issuers if issuer.issuer != GATEKEEPER_ISSUER]

    @property
    def shares_shapes(self) -> bool:
        """Whether the policy lets callers share a shape in Electric. A shape token can too."""
        return bool(self.history) or any(s.history or s.anonymous for s in self.shapes.values())

    def period_of(self, shape: Shape) -> float:
        """The seconds of its `history`, or 0 if that is not a duration."""
        history = shape.history or self.history or 0
        return 0 if history == ALL else history

    @property
    def uses_cookies(self) -> bool:
        return any(issuer.cookie for issuer in self.issuers)

    @property
    def renewed_cookies(self) -> list[str]:
        renewing = (i for i in self.issuers if isinstance(i, SessionIssuer) and i.session.renew)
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
