"""The backend of each kind of authorizer."""

from collections.abc import Awaitable, Callable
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
    """If it is also a `Resource`, it is closed with its policy."""

    def prepare(self, question: Any) -> Callable[[], Awaitable[Any]]:
        """The call that asks it, which may raise Unavailable. Raises Failed if it cannot be asked.

        Only that call may connect, as offline commands prepare questions and ask none.
        """


def _spicedb(settings: SpiceDbAuthorizer, _: Databases) -> Backend:
    from authz.policy.authorizers.spicedb import SpiceDbBackend  # it needs an extra

    return SpiceDbBackend(settings)


_BACKENDS: dict[type[Authorizer], Callable[[Any, Databases], Backend]] = {
    HttpAuthorizer: lambda settings, databases: HttpBackend(settings, databases.resources),
    SpiceDbAuthorizer: _spicedb,
    PostgresAuthorizer: PostgresBackend,
}


def backend_for(settings: Authorizer, databases: Databases) -> Backend:
    return databases.resources.own(_BACKENDS[type(settings)](settings, databases))
