"""Each table's rules for every role, and what had to be left out."""

from dataclasses import dataclass, field
from typing import Literal

from authz.rls import callers, logic
from authz.rls.catalog import Catalog, Relation, name_in_sql
from authz.rls.claims import Claims
from authz.rls.logic import FALSE, Condition, Gap, In, Untranslatable
from authz.rls.rules import Rule, rules_of
from authz.rls.scope import Denied, Scope
from authz.rls.translate import Translator

_SUPABASES_OWN = {"auth", "storage", "realtime", "_realtime", "vault", "extensions", "cron", "net"}
_SUPABASES_OWN |= {"pgmq", "pgsodium", "graphql", "supabase_functions", "supabase_migrations"}

Status = Literal["translated", "narrowed", "closed", "unprotected"]


@dataclass(frozen=True)
class Access:
    rules: tuple[Rule, ...]
    columns: tuple[str, ...]


@dataclass
class Drafted:
    table: Relation
    # The `role` claims that get each; None stands for a caller with none.
    access: dict[Access, list[str | None]] = field(default_factory=dict)
    gaps: list[Gap] = field(default_factory=list)

    @property
    def status(self) -> Status:
        if not self.table.is_secured:
            return "unprotected"
        return "translated" if not self.gaps else "narrowed" if self.access else "closed"


@dataclass
class Draft:
    convention: callers.Convention
    roles: list[str]
    tables: list[Drafted]


def draft(catalog: Catalog, convention: callers.Convention) -> Draft:
    """Raises NoRole."""
    convention = callers.settled(convention, catalog)
    roles = [convention.role] if convention.role else callers.roles_for_tokens(catalog)
    is_supabase = ("auth", "uid") in catalog.functions
    tables = [
        Drafted(table)
        for table in catalog.tables.values()
        if not table.is_part and not (is_supabase and table.name.schema in _SUPABASES_OWN)
    ]
    if not roles and any(one.table.policies and one.table.is_secured for one in tables):
        raise callers.NoRole("row-level security binds no role that may read; name one with --role")
    callers_by_claim: dict[str | None, str] = {role: role for role in roles}
    if convention.role or callers.ANON in roles:
        callers_by_claim[None] = convention.role or callers.ANON
    for drafted in (one for one in tables if one.table.is_secured):
        for claim, role in callers_by_claim.items():
            if access := _access(drafted, Scope(catalog, role), convention, claim):
                drafted.access.setdefault(access, []).append(claim)
        drafted.gaps = list(dict.fromkeys(drafted.gaps))
    return Draft(convention, roles, tables)


def _access(
    drafted: Drafted, scope: Scope, convention: callers.Convention, claim: str | None
) -> Access | None:
    table = drafted.table
    readable = scope.catalog.readable(scope.role, table)
    if not readable:
        return None
    if scope.catalog.policies_for(scope.role, table) is None:
        drafted.gaps.append(Gap(f"{scope.role} is not bound by its policies, so it gets no rule"))
        return None
    condition = _visible(table, scope, Claims(convention, claim))
    if claim is None and not convention.role:
        # PostgREST fills in the claim, and others may not: give only what both would.
        filled_in = _visible(table, scope, Claims(convention, callers.ANON))
        if filled_in != condition:
            cause = "a token with no role claim could be read in two ways, so it gets the less"
            drafted.gaps.append(Gap(cause))
            condition = logic.both(condition, filled_in)
    condition = _without_hidden_tags(condition, readable)
    drafted.gaps += logic.gaps_in(condition)
    columns = tuple(name for name in readable if not table.columns[name].is_generated)
    try:
        rules = rules_of(logic.rewrite(condition, lambda p: FALSE if isinstance(p, Gap) else None))
    except Untranslatable as error:
        drafted.gaps.append(Gap(f"for {scope.role} it {error}"))
        return None
    if rules and not (set(table.primary_key) <= set(columns) and columns):
        drafted.gaps.append(Gap(f"Electric needs the primary key, which {scope.role} cannot have"))
        return None
    if len(columns) < len(table.columns) and any(c != c.strip() or c[0] == '"' for c in columns):
        drafted.gaps.append(Gap("a column has a name that `columns` cannot hold"))
        return None
    return Access(tuple(rules), columns) if rules else None


def _visible(table: Relation, scope: Scope, claims: Claims) -> Condition:
    translator = Translator(claims)
    try:
        condition = translator.visible(translator.source(table, "", []), scope)
    except Denied as error:
        cause, policy = error.args
        return Gap(f"{cause}, so the database refuses the query", policy)
    return logic.both(*claims.required, condition)


def _without_hidden_tags(condition: Condition, readable: list[str]) -> Condition:
    """Electric tags each row with a hash of the columns before IN, which gives them away."""
    shown = set(map(name_in_sql, readable))

    def check(part: Condition) -> Condition | None:
        if isinstance(part, In) and not {column.sql for column in part.columns} <= shown:
            return Gap("a subquery on a hidden column would give its values away")
        return part if isinstance(part, In | logic.Fact) else None

    return logic.rewrite(condition, check)
