"""Asking the policy's databases for what Electric does not show of a table."""

import asyncio
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

from authz.electric.identifiers import Table
from authz.electric.schema import TableSchema, unreadable_values
from authz.outbound.client import Unavailable
from authz.postgres.exceptions import Unreachable
from authz.settings.authorizers import PostgresAuthorizer
from authz.settings.issuers import PostgresIssuer
from authz.settings.model import Config

_SECONDS = 2  # for each statement
_thread = ThreadPoolExecutor(1, "schemas")  # one, so that this takes one connection at most


class DatabaseUnavailable(Unavailable):
    pass


def urls_in(config: Config) -> list[str]:
    urls = [a.postgres for a in config.authorizers.values() if isinstance(a, PostgresAuthorizer)]
    urls += [one.postgres.url for one in config.issuers if isinstance(one, PostgresIssuer)]
    return list(dict.fromkeys(url.get_secret_value() for url in urls))


async def completed(urls: Sequence[str], table: Table, shown: TableSchema) -> TableSchema:
    """The schema from the database that has this table, or else `shown`. Raises Unavailable."""
    if not urls:
        return shown
    return await asyncio.wrap_future(_thread.submit(_search, urls, table, shown))


def _search(urls: Sequence[str], table: Table, shown: TableSchema) -> TableSchema:
    from authz.postgres.table_schema import read_schema_at  # its driver is an extra

    failure = None
    for url in urls:
        try:
            if _is_the_same(found := read_schema_at(url, table, _SECONDS), shown):
                return found
        except Unreachable as error:
            failure = error
    if failure:
        raise DatabaseUnavailable(str(failure))
    return shown


def _is_the_same(found: TableSchema, shown: TableSchema) -> bool:
    """A policy's database need not be Electric's, and another may have a table of that name."""
    for name, column in shown.columns.items():
        is_plain = unreadable_values(column.type, False) is not None  # and so no domain
        if name not in found.columns or (is_plain and found.columns[name].type != column.type):
            return False
    return set(found.key) == set(shown.key)
