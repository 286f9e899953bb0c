"""The backend of each kind of authorizer."""

from collections.abc import Callable
from typing import Any, Protocol

from authz.policy.authorizers.http import HttpBackend
from authz.policy.authorizers.postgres import PostgresBackend
from authz.postgres.databases import Databases
from authz.settings.authorizers import (
    Authorizer,
    HttpAuthorizer,
    PostgresAuthorizer,
    SpiceDbAuthorizer,
)


class Backend(Protocol):
    """It connects only when it is first called, as offline commands use `read` alone."""

    def read(self, question: Any) -> Any:
        """The question in the form that `call` takes. Raises Failed if it has none."""

    async def call(self, question: Any) -> Any:
        """Raises Unavailable."""

    async def close(self) -> None: ...


def _spicedb(settings: SpiceDbAuthorizer, _: Databases) -> Backend:
    from authz.policy.authorizers.spicedb import SpiceDbBackend  # it needs an extra

    return SpiceDbBackend(settings)


_BACKENDS: dict[type[Authorizer], Callable[[Any, Databases], Backend]] = {
    HttpAuthorizer: lambda settings, _: HttpBackend(settings),
    SpiceDbAuthorizer: _spicedb,
    PostgresAuthorizer: PostgresBackend,
}


def backend_for(settings: Authorizer, databases: Databases) -> Backend:
    return _BACKENDS[type(settings)](settings, databases)
