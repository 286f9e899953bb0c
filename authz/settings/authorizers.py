"""The settings of each kind of authorizer.

A new kind needs a class here, a place in `AUTHORIZER_KINDS`, and a backend in policy/authorizers/.
"""

from typing import Annotated

from pydantic import Field

from authz.settings.findings import NEEDS_HTTPS, Problems, failing, header_values, needs_extra
from authz.settings.section import Authorities, Kind, Kinds, Password, Secret, reveal, reveal_all
from authz.settings.values import (
    Cel,
    Duration,
    HeaderName,
    SettingName,
    Size,
    Text,
    Timeout,
    Url,
    is_private_channel,
    parse_address,
)


class Authorizer(Kind):
    """What every kind has."""

    timeout: Timeout = 1
    cache: Duration = 0
    max_concurrent: Annotated[int, Field(gt=0)] = 100
    max_answer: Size = 1024 * 1024

    @property
    def extra_inputs(self) -> dict[str, str]:
        """Its `settings`, if it has any: CEL whose values go with the input of every question."""
        return self.given("settings") or {}

    def problems(self) -> Problems:
        """The mistakes that no single value shows, for `check` to report."""
        yield from ()


class HttpAuthorizer(Authorizer):
    KEY = "url"

    url: Url
    headers: dict[HeaderName, Secret] = {}
    ca: Authorities | None = None
    """PEM text of the authority to trust, in place of the system's."""
    insecure_http: bool = False

    def problems(self) -> Problems:
        yield from header_values(("headers",), reveal_all(self.headers))
        if not (self.insecure_http or is_private_channel(self.url)):
            yield ("url",), NEEDS_HTTPS


class SpiceDbAuthorizer(Authorizer):
    KEY = "spicedb"

    spicedb: Text
    """HOST:PORT of SpiceDB's gRPC API."""
    token: Password | None = None
    ca: Authorities | None = None
    """PEM text of the authority to trust, in place of the system's."""
    tls: bool | None = None
    """Whether SpiceDB is reached by TLS. On, except on loopback."""
    fully_consistent: bool = True

    def problems(self) -> Problems:
        yield from failing(("spicedb",), parse_address, self.spicedb)
        yield from header_values((), {"token": reveal(self.token) or ""})
        if not self.token:
            yield (), "needs SpiceDB's token"
        yield from needs_extra(("spicedb",), "authzed", "spicedb")


class PostgresAuthorizer(Authorizer):
    """The loader checks these settings, as that needs the database's driver and CEL."""

    KEY = "postgres"

    postgres: Secret
    """A database's URL."""
    sql: Text = ""
    """A SELECT. The input is the list of its parameters, and the answer {"rows": [...]}."""
    role: Text | None = None
    """The database role that `sql` runs as."""
    settings: dict[SettingName, Cel] = {}
    """What current_setting() gives while `sql` runs. Each is CEL; a map is sent as JSON."""


AUTHORIZER_KINDS = Kinds(
    "Authorizer",
    [HttpAuthorizer, SpiceDbAuthorizer, PostgresAuthorizer],
    default=Authorizer,
    order="url headers postgres sql role settings spicedb token ca tls fully_consistent",
)
