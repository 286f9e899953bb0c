"""What a piece of SQL may depend on, through every function, view and policy that it leads to.

Each name is taken to mean everything that has that name, so this errs by finding too much.
"""

import re
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from authz.rls.database.auth_functions import claim_read_by
from authz.rls.database.callers import CLAIMS
from authz.rls.database.catalog import DatabaseCatalog, Function
from authz.rls.database.mentions import Mentions, mentions_in

_SPELLED_AS_WORDS = {"~~", "~~*", "!~~", "!~~*", "=", "<>", "<=", ">=", "~"}  # as by LIKE or IN


@dataclass
class Reach(Mentions):
    reads_tables: bool = False
    # Whether it matters which role runs it. Inside SECURITY DEFINER it does not.
    depends_on_role: bool = False

    @property
    def keys(self) -> set[str]:
        """The words in its strings, any of which may name a claim."""
        return {word for text in self.strings for word in re.findall(r"\w+", text)}


class _Code(NamedTuple):
    text: str
    reader: str
    is_own_role: bool  # it is not inside SECURITY DEFINER
    is_sql: bool = True


@lru_cache(4096)
def reach_of(sql: str, role: str, catalog: DatabaseCatalog) -> Reach:
    start = _Code(sql, role, True)
    reach = _follow(start, catalog, runs_strings=False)
    return _follow(start, catalog, runs_strings=True) if reach.is_opaque else reach


def _follow(start: _Code, catalog: DatabaseCatalog, runs_strings: bool) -> Reach:
    reach, seen, pending = Reach(), set(), [start]
    while pending:
        if (code := pending.pop()) in seen:
            continue
        seen.add(code)
        found = mentions_in(code.text, code.is_sql)
        reach.names |= found.names
        reach.strings |= found.strings
        reach.reads |= found.reads
        reach.sets |= found.sets
        reach.keeps |= found.keeps if code.is_sql else set()
        reach.headers |= found.headers
        reach.is_opaque |= found.is_opaque
        reach.reads_tables |= found.is_opaque
        reach.names_role |= code.is_own_role and (found.names_role or found.is_opaque)
        if runs_strings:
            pending += [code._replace(text=text, is_sql=True) for text in found.strings]
        for name in found.names | _behind_operators(code.text, catalog):
            for function in catalog.functions_named.get(name, ()):
                pending += _in_function(function, code, catalog, reach)
            pending += _in_relations(name, code, catalog, reach)
            pending += [code._replace(text=t, is_sql=True) for t in catalog.indirect.get(name, ())]
    reach.depends_on_role |= reach.names_role
    return reach


def _behind_operators(code: str, catalog: DatabaseCatalog) -> set[str]:
    return {name for sign, name in catalog.operators if sign in code or sign in _SPELLED_AS_WORDS}


def _in_function(
    function: Function, call: _Code, catalog: DatabaseCatalog, reach: Reach
) -> list[_Code]:
    claim, may_call = claim_read_by(function), catalog.may_call(call.reader, function)
    if claim is not None and may_call and (CLAIMS in function.body or function.language == "c"):
        reach.reads.add(CLAIMS)  # and it need not be given their older forms too
        reach.strings.add(claim)
        return []
    reach.depends_on_role |= call.is_own_role and not (function.runs_as and may_call)
    inside = function.runs_as or call.reader, call.is_own_role and not function.runs_as
    heading = ", ".join([function.defaults or "", *function.spelled_types])
    is_sql = function.language in ("sql", "plpgsql")
    if function.language in ("c", "internal") and function.is_immutable:
        return []  # such as an extension's hash, which reads only its arguments
    return [_Code(function.body, *inside, is_sql), call._replace(text=heading, is_sql=True)]


def _in_relations(name: str, query: _Code, catalog: DatabaseCatalog, reach: Reach) -> list[_Code]:
    tables, views = catalog.tables_named.get(name, []), catalog.views_named.get(name, [])
    if tables or views:
        reach.reads_tables = True
        reach.depends_on_role |= query.is_own_role
    policies = [one for table in tables for one in catalog.policies_for(query.reader, table) or ()]
    texts = [(policy.using, query.reader) for policy in policies]
    # A view's tables are read under its owner's policies, unless it is security_invoker.
    texts += [(text, reader) for text, owner in views for reader in (query.reader, owner)]
    return [_Code(text, reader, query.is_own_role) for text, reader in texts]
