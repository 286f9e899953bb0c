"""A draft as the text of a policy."""

import json
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

from authz.electric.identifiers import spell
from authz.policy.expressions import Expression
from authz.rls.conditions import logic
from authz.rls.conditions.logic import Gap, Guard
from authz.rls.conditions.values import cel_text
from authz.rls.database.catalog import Relation, grouped
from authz.rls.database.names import name_in_sql, printable
from authz.rls.drafting.draft import Access, Draft, DraftedTable
from authz.rls.drafting.rules import DraftedRule
from authz.rls.translation.facts import DraftedFact, names_for, renamed
from authz.rls.writing.fact_entries import facts_and_authorizers
from authz.rls.writing.yaml_text import Anchored, Raw, block, comment

_OWNERS = ("user_id", "owner_id", "owner", "created_by", "author_id", "creator_id")
_TENANTS = ("tenant_id", "org_id", "organization_id", "organisation_id", "team_id", "workspace_id")
_SHORT = 25  # characters of a test that is as quickly read as a name for it
_SHORT_RULE = 110
_WHY_STATEMENTS = (
    "What is asked of the database. The URL's role must bypass row-level security, and be a member "
    "of each role that is named here."
)
_WHY_DATABASE = (
    "No rule asks this. It names the database, as a shape below is safe only by something "
    "that Electric does not show, such as a CHECK constraint."
)
_DATABASE = {"postgres": Raw("${DATABASE_URL}"), "sql": "SELECT true"}
Document = dict[str, Any]


def explained(gap: Gap) -> str:
    return printable(f'policy "{gap.policy}" {gap.cause}' if gap.policy else gap.cause)


def _short_name(table: Relation) -> tuple[str, ...]:
    return table.name[1:] if table.name.schema == "public" else table.name


class Files:
    def __init__(self, draft: Draft) -> None:
        self.draft = draft
        self.names: dict[Relation, str] = {}
        for table in (drafted.table for drafted in draft.tables):
            name = re.sub(r"^\W|[^\w.-]", "_", ".".join(_short_name(table)), flags=re.ASCII)[:90]
            while name in self.names.values():
                name += "_"
            self.names[table] = name
        every_rule = [one for drafted in draft.tables for one in drafted.rules]
        self._uses = Counter(test for one in every_rule for test, _ in self._tests(*one))
        sources = [cel for one in every_rule for cel in (self._when(*one), *one[0].params)]
        used = draft.facts.read_by(sources)
        self.fact_names = names_for(used)
        self.facts, self.authorizers = facts_and_authorizers(
            used, self.fact_names, draft.convention
        )
        self._has_statements = bool(self.authorizers)
        if not self._has_statements and draft.needs_database:
            self.authorizers = {"drafted_from": _DATABASE}
        self._shapes = {one.table: self._shape(one) for one in draft.tables if one.access}

    def facts_of(self, access: Access) -> dict[str, DraftedFact]:
        return self.draft.facts.read_by(cel for rule in access.rules for cel in rule.sources)

    def _tests(self, rule: DraftedRule, claims: list[str | None]) -> Iterator[tuple[str, str]]:
        """Each part of its `when`, with a name for it if it has one."""
        facts = self.draft.facts.read_by(rule.sources).values()
        as_caller = any(one.runner and one.runner.search_path is not None for one in facts)
        if role_test := self._role_test(claims, as_caller):
            yield role_test
        for guard in rule.guards:
            yield guard.cel, _name_of(guard)

    def _role_test(self, claims: list[str | None], as_caller: bool) -> tuple[str, str] | None:
        convention, roles = self.draft.convention, [claim for claim in claims if claim]
        if convention.role:
            if not convention.anon or len(claims) > 1:
                return None
            return ('issuer != ""' if roles else 'issuer == ""'), ""
        texts = list(map(cel_text, roles))
        claim, is_there = convention.role_path.cel, convention.role_path.is_there
        is_named = claim + (f" == {texts[0]}" if len(texts) == 1 else f" in [{', '.join(texts)}]")
        name = "is_" + "_or_".join(roles or [convention.anonymous])
        if None not in claims:
            is_partial = convention.anonymous in roles
            return f"{is_there} && {is_named}", f"{name}_by_token" if is_partial else name
        # The database would hear of no role in a token that has none, which PostgREST never says.
        if as_caller:
            by_token = f" || {is_there} && {is_named}" if roles else ""
            return f'issuer == ""{by_token}', "_or_".join(["is_signed_out", *roles])
        is_absent = f"!({is_there})" if convention.moves_role else f"!{is_there}"
        return (f"{is_absent} || {is_named}", name) if roles else (is_absent, "")

    def _when(self, rule: DraftedRule, claims: list[str | None]) -> str:
        """A test that many rules have is a fact."""
        tests = list(self._tests(rule, claims))
        negations = [False] * (len(tests) - len(rule.guards)) + [g.is_negated for g in rule.guards]
        terms = []
        for (cel, name), is_negated in zip(tests, negations, strict=True):
            if name and self._uses[cel] > 1 and len(cel) > _SHORT:
                cel = f"facts.{self.draft.facts.add(DraftedFact(cel, names=(name,)))}"
            term = logic.cel_of(Guard(cel, is_negated))
            needs_brackets = " || " in cel and not is_negated and len(tests) > 1
            terms.append(f"({term})" if needs_brackets else term)
        return " && ".join(terms)

    def is_for_strangers(self, rule: DraftedRule, claims: list[str | None]) -> bool:
        needs_claim = any(
            "claims" in self._compiled(g.cel).variables for g in rule.guards if not g.is_negated
        )
        return None in claims and not needs_claim

    def _compiled(self, cel: str) -> Expression:
        return Expression(renamed(cel, self.fact_names))

    def _shape(self, drafted: DraftedTable) -> Document:
        shape: Document = {"table": ".".join(map(spell, _short_name(drafted.table)))}
        shown = drafted.columns
        if shown != list(drafted.table.columns):
            shape["columns"] = shown
        if drafted.oddly_collated:
            shape["subsets"] = False
        if any(self.is_for_strangers(*one) for one in drafted.rules):
            shape["anonymous"] = True
        if headers := {name for access in drafted.access for name in self._headers(access)}:
            shape["headers"] = sorted(headers)
        rules = []
        for access, claims in drafted.access.items():
            narrower = {"columns": list(access.columns)} if list(access.columns) != shown else {}
            rules += [self._rule(rule, claims) | narrower for rule in access.rules]
        return shape | {"rules": rules}

    def _headers(self, access: Access) -> Iterator[str]:
        """Those that its rules or their facts read."""
        sources = [cel for rule in access.rules for cel in rule.sources]
        for fact in self.facts_of(access).values():
            yield from fact.headers
            sources += fact.inputs
        read = (pair for cel in sources for pair in self._compiled(cel).names)
        yield from (name for variable, name in read if variable == "headers")

    def _rule(self, rule: DraftedRule, claims: list[str | None]) -> Document:
        when = renamed(self._when(rule, claims), self.fact_names)
        document: Document = {"when": when} if when else {}
        if not rule.where:
            return document | {"all_rows": True}
        params = [renamed(cel, self.fact_names) for cel in rule.params]
        return document | {"where": rule.where.text} | ({"params": params} if params else {})

    @property
    def callers(self) -> str:
        convention, roles = self.draft.convention, self.draft.roles
        if convention.role:
            others = f" Others get what {convention.anon} would." if convention.anon else ""
            return printable(
                f"Every signed-in caller gets what the role {convention.role} would.{others}"
            )
        others = "If tokens have none, see --role."
        if convention.anonymous in roles:
            others = f"With none, it is {convention.anonymous}."
        named = ", ".join(roles) or "none"
        claim = convention.role_path.cel.removeprefix("claims").removeprefix(".")
        return printable(f"A token's {claim} claim names its database role ({named}). {others}")

    def policy(self, preamble: str) -> str:
        sections = [preamble.rstrip() + "\n"]
        sections += ["".join(comment(f"Warning: {text}") for text in self.draft.warnings)]
        if self.authorizers:
            heading = comment(_WHY_STATEMENTS if self._has_statements else _WHY_DATABASE)
            sections.append(heading + block({"authorizers": self.authorizers}))
        if self.facts:
            heading = comment("Each is worked out when a rule first reads it, once for a request.")
            if any(rule.is_fallback for one in self.draft.tables for rule, _ in one.rules):
                heading += comment(
                    "A list must fit in Electric's URL. Where one does not, the next rule falls "
                    "back to a subquery, which does not take back a removed member's rows."
                )
            sections.append(heading + block({"facts": self.facts}))
        return "\n".join(filter(None, [*sections, *self._sections_of_shapes()]))

    def _sections_of_shapes(self) -> Iterator[str]:
        """A list of rules that several shapes have is a rule set."""
        shapes = self._shapes.items()
        owners = grouped((json.dumps(shape["rules"]), self.names[table]) for table, shape in shapes)
        sets = {rules: f"like_{names[0]}" for rules, names in owners.items() if len(names) > 1}
        aliased = _RuleAliases([rule for rules in owners for rule in json.loads(rules)])
        if sets:
            named = {name: aliased(json.loads(rules), name) for rules, name in sets.items()}
            yield block({"rule_sets": named})
        entries = "".join(self._entry(drafted, sets, aliased) for drafted in self.draft.tables)
        advice = comment("Clients sync /shapes/NAME. The first rule that matches wins.")
        heading = "shapes:" if self._shapes else "shapes: {}"
        yield f"{advice}{comment(self.callers)}{heading}\n{entries}"

    def _entry(self, drafted: DraftedTable, sets: dict[str, str], aliased: "_RuleAliases") -> str:
        table, name = drafted.table, self.names[drafted.table]
        if not table.is_secured:
            likely = block({name: {"table": str(table.name), "rules": [_likely_rule(table)]}}, 4)
            warning = comment(f"{name} has no row-level security. Check this before you use it:", 2)
            return warning + re.sub("(?m)^    ", "  # ", likely)
        verdict = "is narrower than the database" if drafted.access else "is closed"
        lines = [
            f"{name}{'' if gap.is_harmless else f' {verdict}'}: {explained(gap)}."
            for gap in drafted.gaps
        ]
        notes = "".join(comment(line, 2) for line in lines)
        if not drafted.access:
            why = f"{name} has no shape, as the database shows callers none of it."
            return notes or comment(why, 2)
        shape = self._shapes[table]
        if "headers" in shape:
            why = "Clients choose their headers: as in the database, they prove nothing."
            notes += comment(why, 2)
        rules = sets.get(json.dumps(shape["rules"])) or aliased(shape["rules"], name)
        return notes + block({name: shape | {"rules": rules}}, 2)


class _RuleAliases:
    """A long rule that comes again is an alias of the first."""

    def __init__(self, every_rule: list[Document]) -> None:
        self._uses = Counter(map(json.dumps, every_rule))
        self._anchors: dict[str, str] = {}

    def __call__(self, rules: list[Document], owner: str) -> list[Document | Anchored | Raw]:
        said: list[Document | Anchored | Raw] = []
        for number, rule in enumerate(rules, 1):
            text = json.dumps(rule)
            if text in self._anchors:
                said.append(Raw(f"*{self._anchors[text]}"))
            elif self._uses[text] > 1 and len(text) > _SHORT_RULE:
                anchor = f"{owner.removeprefix('like_').replace('.', '-')}_{number}"
                while anchor in self._anchors.values():
                    anchor += "_"
                self._anchors[text] = anchor
                said.append(Anchored(anchor, rule))
            else:
                said.append(rule)
        return said


def _name_of(guard: Guard) -> str:
    path, example = guard.example or ((), None)
    if path[:1] != ("claims",):
        return ""
    claim = "_".join(path[1:])
    if guard.tests_presence and not isinstance(example, list):
        return f"has_{claim}"
    if ".matches(" in guard.cel:
        return f"{claim}_is_valid"
    return f"{claim}_is_{example or 'empty'}" if " == " in guard.cel else ""


def _likely_rule(table: Relation) -> Document:
    for column in (*_TENANTS, *_OWNERS):
        if column in table.columns:
            claim = "sub" if column in _OWNERS else column
            return {"where": f"{name_in_sql(column)} = $1", "params": [f"claims.{claim}"]}
    return {"where": "false"}
