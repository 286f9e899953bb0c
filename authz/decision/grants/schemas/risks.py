"""The risks of a grant, and of the Electric that serves it, in the words that an operator gets."""

import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

from authz.base.risks import RiskCode
from authz.electric.faults import passes_at
from authz.electric.faults.sites import TableSite
from authz.electric.filters import revealed_columns
from authz.electric.operands import Misread
from authz.electric.review import schemaless_risks
from authz.electric.shape import Grant

_OLDEST_SAFE = (1, 7, 12)
_OF_TABLES = {one.name for one in passes_at(TableSite)}


class GrantRisk(NamedTuple):
    code: str
    remedy: str  # a client may be told this
    cause: str  # and not this, which may name other tenants' tables

    @property
    def message(self) -> str:
        return f"{self.remedy}; {self.cause}"


def from_misread(misread: Misread) -> GrantRisk:
    cause = misread.cause if misread.name in _OF_TABLES else f"the filter {misread.cause}"
    return GrantRisk(misread.name, misread.remedy or "correct the filter", cause)


def without_schema(grant: Grant, accepted: Collection[str]) -> Iterator[GrantRisk]:
    """Those that show in the grant alone."""
    if grant.where:
        yield from map(from_misread, schemaless_risks(grant.where, accepted))
    yield from of_tags(grant, accepted)


def of_tags(grant: Grant, accepted: Collection[str]) -> Iterator[GrantRisk]:
    shown = grant.columns or grant.queryable_columns
    hidden = revealed_columns(grant.where) - shown if shown else ()
    if hidden and RiskCode.HIDDEN_TAG not in accepted:
        yield GrantRisk(
            RiskCode.HIDDEN_TAG,
            "show each column that the filter reads, or make its subquery a fact",
            f"beside a subquery, Electric tags each row with what it holds in "
            f"{', '.join(sorted(hidden))}, so callers can guess the hidden value",
        )


def version_in(server: str) -> tuple[int, ...] | None:
    """From the header electric-server."""
    match = re.search(r"/(\d{1,9})\.(\d{1,9})\.(\d{1,9})", server)
    return tuple(map(int, match.groups())) if match else None


def of_electric(server: str, accepted: Collection[str]) -> Iterator[GrantRisk]:
    version = version_in(server)
    if (version or ()) < _OLDEST_SAFE and RiskCode.OLD_ELECTRIC not in accepted:
        yield GrantRisk(
            RiskCode.OLD_ELECTRIC,
            f"upgrade Electric to {spelled(_OLDEST_SAFE)} or later",
            f"it is {spelled(version)}, which has known leaks"
            if version
            else "its answers have no version in electric-server, and older ones have known leaks",
        )


def spelled(version: tuple[int, ...]) -> str:
    return ".".join(map(str, version))
