"""Asking the policy's databases for what Electric does not show of a table."""

import asyncio
from collections.abc import Sequence

from authz.base.resources import Resource
from authz.electric.identifiers import Table
from authz.electric.schema import TableSchema, as_electric_shows
from authz.outbound.client import Unavailable
from authz.postgres.exceptions import Unreachable
from authz.settings.authorizers import PostgresAuthorizer
from authz.settings.issuers import PostgresIssuer
from authz.settings.model import Config


class DatabaseUnavailable(Unavailable):
    pass


def urls_in(config: Config) -> list[str]:
    urls = [a.postgres for a in config.authorizers.values() if isinstance(a, PostgresAuthorizer)]
    urls += [one.postgres.url for one in config.issuers if isinstance(one, PostgresIssuer)]
    return list(dict.fromkeys(url.get_secret_value() for url in urls))


class PolicyDatabases(Resource):
    def __init__(self, urls: Sequence[str]) -> None:
        self._readers = []
        for url in urls:
            from authz.postgres.schema_reader import SchemaReader  # its driver is an extra

            self._readers.append(SchemaReader(url))

    async def completed(self, table: Table, shown: TableSchema) -> TableSchema:
        """The schema from a database that has this table, or else `shown`."""
        failure, wary = None, shown
        # All are asked at once, so that one which is down holds up no other's tables.
        for answer in asyncio.as_completed([reader.read(table) for reader in self._readers]):
            try:
                if _is_the_same(found := await answer, shown):
                    return found
                wary = _with_its_dangers(wary, found) if found.columns else wary
            except Unreachable as error:
                failure = str(error)
        if failure:
            raise DatabaseUnavailable(failure)
        return wary

    async def close(self) -> None:
        for reader in self._readers:
            await reader.close()


def _is_the_same(found: TableSchema, shown: TableSchema) -> bool:
    """A policy's database need not be Electric's, and another may have a table of that name."""
    seen = as_electric_shows(found).columns
    columns = (one for one in shown.columns.values() if not one.is_generated)
    return set(found.key) == set(shown.key) and all(seen.get(one.name) == one for one in columns)


def _with_its_dangers(shown: TableSchema, found: TableSchema) -> TableSchema:
    """It may still be Electric's table, as Electric learns of a migration late. So what it shows
    can add a risk, but clears none."""
    columns = dict(shown.columns)
    for name in columns.keys() & found.columns.keys():
        own, other = columns[name], found.columns[name]
        columns[name] = own._replace(
            collation=own.collation or other.collation,
            equals_by_bytes=own.equals_by_bytes and other.equals_by_bytes,
        )
    return TableSchema(
        columns,
        shown.key,
        heirs=[*shown.heirs, *found.heirs],
        unlogged=[*shown.unlogged, *found.unlogged],
        is_partitioned=shown.is_partitioned or found.is_partitioned,
        partitions_without_identity=[
            *shown.partitions_without_identity,
            *found.partitions_without_identity,
        ],
    )
