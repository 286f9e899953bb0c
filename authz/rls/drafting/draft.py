"""Each table's rules for every role, and what had to be left out."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import Literal

from psycopg.errors import InsufficientPrivilege

from authz.electric.identifiers import parse_table
from authz.rls.conditions import logic
from authz.rls.conditions.logic import FALSE, Condition, Gap, Untranslatable
from authz.rls.database import callers
from authz.rls.database.catalog import DatabaseCatalog, Relation
from authz.rls.database.names import printable
from authz.rls.database.settings import Unsettled
from authz.rls.drafting import dangers
from authz.rls.drafting.lists import ListBuilder
from authz.rls.drafting.rules import DraftedRule, rules_of
from authz.rls.translation.claims import Claims
from authz.rls.translation.facts import DraftedFacts
from authz.rls.translation.scope import Denied, Scope
from authz.rls.translation.translator import Translator

_SUPABASES_OWN = {"auth", "storage", "realtime", "_realtime", "vault", "extensions", "cron", "net"}
_SUPABASES_OWN |= {"pgmq", "pgsodium", "graphql", "supabase_functions", "supabase_migrations"}

Status = Literal["translated", "narrowed", "closed", "unprotected"]


@dataclass(frozen=True)
class Access:
    rules: tuple[DraftedRule, ...]
    columns: tuple[str, ...]


@dataclass
class DraftedTable:
    table: Relation
    # The `role` claims that get each; None stands for a caller with none.
    access: dict[Access, list[str | None]] = field(default_factory=dict)
    gaps: list[Gap] = field(default_factory=list)
    # A client's comparison with these can fail on a row outside its grant, and so tell of that row.
    # `serve` cannot refuse it if the policy names no database, as Electric shows no collation.
    oddly_collated: list[str] = field(default_factory=list)

    @property
    def rules(self) -> list[tuple[DraftedRule, list[str | None]]]:
        return [(rule, claims) for access, claims in self.access.items() for rule in access.rules]

    @property
    def columns(self) -> list[str]:
        """Those that some caller gets."""
        return [c for c in self.table.columns if any(c in access.columns for access in self.access)]

    @property
    def status(self) -> Status:
        if not self.table.is_secured:
            return "unprotected"
        if all(gap.is_harmless for gap in self.gaps):
            return "translated"
        return "narrowed" if self.access else "closed"


class Draft:
    def __init__(
        self, catalog: DatabaseCatalog, convention: callers.Convention, but: Collection[str] = ()
    ) -> None:
        """`but` names tables to leave out. Raises ValueError with what to do."""
        self.catalog, self.convention = catalog, callers.settled(convention, catalog)
        self.facts = DraftedFacts()
        self.warnings: list[str] = []
        tables = _tables_of_the_app(catalog, but)
        self.roles = self._roles()
        if not self.roles and any(table.policies and table.is_secured for table in tables):
            raise Unsettled("row-level security binds no role that may read; name one with --role")
        self.tables = list(map(self._table, tables))

    @property
    def needs_database(self) -> bool:
        """Whether `serve` would close a shape if it knew only what Electric shows of the tables."""
        return any(
            self.catalog.live.risks_without_database(
                drafted.table.name, rule.where.text if rule.where else None
            )
            for drafted in self.tables
            for rule, _ in drafted.rules
        )

    def _roles(self) -> list[str]:
        """Those that get rules. It warns of each that is left out."""
        if self.convention.role:
            return [self.convention.role, *filter(None, [self.convention.anon])]
        roles = []
        for role in callers.roles_for_tokens(self.catalog, self.convention):
            if dangers.is_for_operations(role, self.catalog, self.convention):
                self.warnings.append(
                    f"The role {printable(role)} is left out: a policy gives it every row, as for "
                    "operations. If tokens are to have it, name each role of theirs with "
                    "--token-role."
                )
            else:
                roles.append(role)
        return roles

    def _roles_by_claim(self) -> Iterator[tuple[str | None, str]]:
        convention = self.convention
        for role in [convention.role] if convention.role else self.roles:
            yield role, role
        if convention.anon or (convention.anonymous in self.roles and not convention.role):
            yield None, convention.anonymous

    def _table(self, table: Relation) -> DraftedTable:
        drafted = DraftedTable(table)
        if not table.is_secured:
            return drafted
        for claim, role in self._roles_by_claim():
            access = self._access(table, role, claim, drafted.gaps)
            if isinstance(access, Gap):
                drafted.gaps.append(access)
            elif access:
                drafted.access.setdefault(access, []).append(claim)
        if drafted.access and (risks := self.catalog.live.review(table.name, None).risks):
            return DraftedTable(table, gaps=[Gap(risk.message) for risk in risks])
        drafted.gaps = list(dict.fromkeys(drafted.gaps))
        if any(rule.where for rule, _ in drafted.rules):
            drafted.oddly_collated = self.catalog.live.oddly_collated(table.name, drafted.columns)
        return drafted

    def _access(
        self, table: Relation, role: str, claim: str | None, gaps: list[Gap]
    ) -> Access | Gap | None:
        """A gap if the whole table is left out. Adds to `gaps` each part that is."""
        readable = self.catalog.readable(role, table)
        if not readable:
            return None
        if not callers.is_exposed(table, role, self.catalog, self.convention):
            cause = "PostgREST does not expose its schema; to draft it, list it in pgrst.db_schemas"
            return Gap(cause, is_harmless=True)
        if self.catalog.policies_for(role, table) is None:
            return Gap(f"{role} is not bound by its policies, so it gets no rule")
        lists = ListBuilder(self.facts, self.catalog, table, readable)
        condition = dangers.without_null_bypass(self._condition(table, role, claim, gaps))
        condition = lists.with_gaps(condition)
        gaps += logic.gaps_in(condition)
        condition = logic.rewrite(condition, lambda part: FALSE if isinstance(part, Gap) else None)
        columns = tuple(name for name in readable if not table.columns[name].is_generated)
        is_narrowed = len(columns) < len(table.columns)
        taken = sum(2 * (len(name) + 9) for name in columns) if is_narrowed else 0
        try:
            rules = rules_of(condition, lists, taken)
        except Untranslatable as error:
            return Gap(f"for {role} it {error}")
        if rules and not (set(table.primary_key) <= set(columns) and columns):
            return Gap(f"Electric needs the primary key, which {role} cannot have")
        if is_narrowed and any(name != name.strip() or name[0] == '"' for name in columns):
            return Gap("a column has a name that `columns` cannot hold")
        return Access(tuple(rules), columns) if rules else None

    def _condition(
        self, table: Relation, role: str, claim: str | None, gaps: list[Gap]
    ) -> Condition:
        condition = self._visible(table, role, claim)
        if claim is None and not self.convention.role:
            # PostgREST fills in the claim, and others may not: give only what both would.
            filled_in = self._visible(table, role, role)
            if filled_in != condition:
                cause = "a token with no role claim could be read in two ways, so it gets the less"
                gaps.append(Gap(cause, is_harmless=True))
                return logic.both(condition, filled_in)
        return condition

    def _visible(self, table: Relation, role: str, claim: str | None) -> Condition:
        claims = Claims(self.convention, claim, role)
        translator = Translator(claims, self.facts)
        scope = Scope(self.catalog, role, self.catalog.search_path_of(role, table))
        refusal = self.catalog.refusal(role, table)
        try:
            condition = translator.visible(translator.source(table, "", []), scope)
        except Denied as error:
            cause = f"{error}, so the database refuses the query"
            return Gap(cause, error.policy, is_harmless=refusal is InsufficientPrivilege)
        if refusal:  # for some part that was not translated
            cause = f"the database refuses the query of {role}, with {refusal.__name__}"
            return Gap(cause, is_harmless=refusal is InsufficientPrivilege)
        hooks = [
            dangers.passes_hook(hook, translator, table, scope, self.convention)
            for hook in callers.hooks_of(self.catalog, self.convention)
        ]
        return logic.both(*claims.required, *hooks, condition)


def _tables_of_the_app(catalog: DatabaseCatalog, but: Collection[str]) -> list[Relation]:
    others = _SUPABASES_OWN if ("auth", "uid") in catalog.functions else ()
    tables = [t for t in catalog.tables.values() if not t.is_part and t.name.schema not in others]
    for name in map(parse_table, but):
        if name not in catalog.tables:
            raise ValueError(f"the database has no table {name}")
        tables = [table for table in tables if table.name != name]
    return tables
