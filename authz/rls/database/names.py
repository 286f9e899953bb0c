"""A name from the database, as it is written in SQL or shown to people."""

from functools import lru_cache

import postgast
from postgast import pg_query_pb2 as pg

from authz.electric.identifiers import spell


@lru_cache(4096)
def name_in_sql(name: str) -> str:
    spelled = spell(name)
    is_reserved = (
        spelled == name and postgast.scan(name).tokens[0].keyword_kind > pg.UNRESERVED_KEYWORD
    )
    return f'"{name}"' if is_reserved else spelled


def printable(text: str) -> str:
    """For a comment or a terminal: one line, whatever the database holds."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
