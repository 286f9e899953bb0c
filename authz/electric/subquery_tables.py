"""Putting the tables of a filter's subqueries in a schema. Electric looks for them in `public`."""

from itertools import pairwise

from postgast import pg_query_pb2 as pg

from authz.base.cache import cached
from authz.electric.filters import parse_filter
from authz.electric.identifiers import quoted
from authz.electric.shape import Grant
from authz.electric.sql import CONDITION_PREFIX, find_all


def unqualified_tables(where: str) -> list[pg.RangeVar]:
    """Those that name no schema, at any depth."""
    return [one for one in find_all(parse_filter(where), pg.RangeVar) if not one.schemaname]


def qualified(where: str, schema: str) -> str:
    """The filter, with the schema before each table that names none."""
    return f"{quoted(schema)}.".join(_split_before_tables(where))


def with_qualified_subqueries(grant: Grant) -> Grant:
    """The grant, with its subqueries in the schema of its own table."""
    schema = grant.table.schema
    where = grant.where and qualified(grant.where, schema)
    if where == grant.where:
        return grant
    corrected = grant.corrected and (qualified(grant.corrected[0], schema), grant.corrected[1])
    return grant._replace(where=where, corrected=corrected, unqualified_where=grant.where)


@cached
def _split_before_tables(where: str) -> tuple[str, ...]:
    """The tree says where each table stands. So one parse serves thousands of schemas."""
    text = where.encode()  # the parser counts bytes
    starts = sorted(one.location - len(CONDITION_PREFIX) for one in unqualified_tables(where))
    return tuple(text[start:end].decode() for start, end in pairwise([0, *starts, len(text)]))
