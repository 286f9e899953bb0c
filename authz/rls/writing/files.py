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
from authz.rls.database.catalog import Relation, name_in_sql
from authz.rls.database.names import printable
from authz.rls.drafting.draft import Access, Draft, Drafted
from authz.rls.drafting.rules import DraftedRule
from authz.rls.translation.facts import DraftedFact, names_for, renamed
from authz.rls.writing.fact_entries import facts_and_authorizers
from authz.rls.writing.yaml_text import Anchored, Raw, block, comment

_OWNERS = ("user_id", "owner_id", "owner", "created_by", "author_id", "creator_id")
_TENANTS = ("tenant_id", "org_id", "organization_id", "organisation_id", "team_id", "workspace_id")
_SHORT = 25  # characters of a test that is as quickly read as a name for it
_SHORT_RULE = 110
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
        every_rule = [
            (rule, claims)
            for drafted in draft.tables
            for access, claims in drafted.access.items()
            for rule in access.rules
        ]
        self._uses = Counter(test for one in every_rule for test, _ in self._tests(*one))
        sources = [cel for one in every_rule for cel in (self._when(*one), *one[0].params)]
        self._lookups = draft.lookups.read_by(sources)
        self.fact_names = names_for(self._lookups)
        self.facts, self.authorizers = facts_and_authorizers(
            self._lookups, self.fact_names, draft.convention
        )
        self._shapes = {one.table: self._shape(one) for one in draft.tables if one.access}

    def lookups_of(self, access: Access) -> dict[str, DraftedFact]:
        return self.draft.lookups.read_by(cel for rule in access.rules for cel in rule.sources)

    @property
    def warnings(self) -> list[str]:
        return list(map(printable, self.draft.warnings))

    def _tests(self, rule: DraftedRule, claims: list[str | None]) -> Iterator[tuple[str, str]]:
        """Each part of its `when`, with a name for it if it has one."""
        lookups = self.draft.lookups.read_by(rule.sources).values()
        as_caller = any(one.runner and one.runner.search_path is not None for one in lookups)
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
        is_named = (
            f"{claim} == {texts[0]}" if len(texts) == 1 else f"{claim} in [{', '.join(texts)}]"
        )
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
                cel = f"facts.{self.draft.lookups.add(DraftedFact(cel, names=(name,)))}"
            term = logic.cel_of(Guard(cel, is_negated))
            terms.append(
                f"({term})" if " || " in cel and not is_negated and len(tests) > 1 else term
            )
        return " && ".join(terms)

    def is_for_strangers(self, rule: DraftedRule, claims: list[str | None]) -> bool:
        needs_claim = any(
            "claims" in self._compiled(g.cel).variables for g in rule.guards if not g.is_negated
        )
        return None in claims and not needs_claim

    def _compiled(self, cel: str) -> Expression:
        return Expression(renamed(cel, self.fact_names))

    def _shape(self, drafted: Drafted) -> Document:
        table = drafted.table
        shape: Document = {"table": ".".join(map(spell, _short_name(table)))}
        shown = [c for c in table.columns if any(c in access.columns for access in drafted.access)]
        if shown != list(table.columns):
            shape["columns"] = shown
        if drafted.uncomparable:
            shape["subsets"] = False
        rules, headers = [], set()
        for access, claims in drafted.access.items():
            lookups = self.lookups_of(access).values()
            inputs = [cel for lookup in lookups for cel in lookup.inputs]
            headers |= {name for lookup in lookups for name in lookup.headers}
            for rule in access.rules:
                narrower = (
                    {"columns": list(access.columns)} if list(access.columns) != shown else {}
                )
                rules.append(self._rule(rule, claims) | narrower)
                if self.is_for_strangers(rule, claims):
                    shape["anonymous"] = True
                inputs += rule.sources
            read = (pair for cel in inputs for pair in self._compiled(cel).names)
            headers |= {name for variable, name in read if variable == "headers"}
        return shape | ({"headers": sorted(headers)} if headers else {}) | {"rules": rules}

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
        has_anonymous = convention.anonymous in roles
        others = (
            f"With none, it is {convention.anonymous}."
            if has_anonymous
            else "If tokens have none, see --role."
        )
        named = ", ".join(roles) or "none"
        claim = convention.role_path.cel.removeprefix("claims").removeprefix(".")
        return printable(f"A token's {claim} claim names its database role ({named}). {others}")

    def policy(self, preamble: str) -> str:
        sections = [preamble.rstrip() + "\n"]
        sections += ["".join(comment(f"Warning: {text}") for text in self.warnings)]
        if self.authorizers:
            needs = "bypass row-level security, and be a member of each role that is named here"
            heading = comment(f"What is asked of the database. The URL's role must {needs}.")
            sections.append(heading + block({"authorizers": self.authorizers}))
        if self.facts:
            heading = comment("Each is worked out when a rule first reads it, once for a request.")
            if any(
                rule.is_fallback
                for one in self.draft.tables
                for a in one.access
                for rule in a.rules
            ):
                heading += comment(
                    "A list must fit in Electric's URL. Where one does not, the next rule falls "
                    "back to a subquery, which does not take back a removed member's rows."
                )
            sections.append(heading + block({"facts": self.facts}))
        sets = self._rule_sets()
        lists = [json.loads(rules) for rules in sets]
        lists += [s["rules"] for s in self._shapes.values() if json.dumps(s["rules"]) not in sets]
        once = _SaidOnce([rule for rules in lists for rule in rules])
        if sets:
            named = {name: once(json.loads(rules), name) for rules, name in sets.items()}
            sections.append(block({"rule_sets": named}))
        entries = "".join(self._entry(drafted, sets, once) for drafted in self.draft.tables)
        advice = comment("Clients sync /shapes/NAME. The first rule that matches wins.")
        heading = "shapes:" if self._shapes else "shapes: {}"
        sections.append(f"{advice}{comment(self.callers)}{heading}\n{entries}")
        return "\n".join(filter(None, sections))

    def _rule_sets(self) -> dict[str, str]:
        """The name of each list of rules that several shapes have."""
        uses = Counter(json.dumps(shape["rules"]) for shape in self._shapes.values())
        sets: dict[str, str] = {}
        for table, shape in self._shapes.items():
            if uses[rules := json.dumps(shape["rules"])] > 1:
                sets.setdefault(rules, f"like_{self.names[table]}")
        return sets

    def _entry(self, drafted: Drafted, sets: dict[str, str], once: "_SaidOnce") -> str:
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
        if not drafted.access:
            lines = lines or [f"{name} has no shape, as the database shows callers none of it."]
        elif "headers" in self._shapes[table]:
            lines.append("Clients choose their headers: as in the database, they prove nothing.")
        notes = "".join(comment(line, 2) for line in lines)
        if not drafted.access:
            return notes
        shape = self._shapes[table]
        rules = sets.get(json.dumps(shape["rules"])) or once(shape["rules"], name)
        return notes + block({name: shape | {"rules": rules}}, 2)


class _SaidOnce:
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
    if guard.cel.startswith(("has(", '"')) and not isinstance(example, list):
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
