"""A draft as the text of a policy and of its tests."""

import asyncio
import copy
import json
import math
import re
import tempfile
import textwrap
from collections import Counter
from pathlib import Path
from typing import Any

import yaml

from authz.config.load import load
from authz.decision.decider import Decider
from authz.decision.outcomes import Allow
from authz.electric.identifiers import spell
from authz.policy.expressions import Expression
from authz.rls.catalog import Relation, name_in_sql
from authz.rls.draft import Access, Draft, Drafted
from authz.rls.logic import Gap, Guard
from authz.rls.rules import Rule, Sql
from authz.rls.values import EXAMPLES, cel_of, cel_text
from authz.settings.model import Config
from authz.tools.canned import CannedLogin, caller_with, canned_authorizers, request_with

_OWNERS = ("user_id", "owner_id", "owner", "created_by", "author_id", "creator_id")
_TENANTS = ("tenant_id", "org_id", "organization_id", "organisation_id", "team_id", "workspace_id")
# A client's comparison of these can fail on a row outside its grant, and so tell of that row.
_UNCOMPARABLE = ("_json", "_xml", "text of a loose collation")
Document = dict[str, Any]


def printable(text: str) -> str:
    """For a comment or a terminal: one line, whatever the database holds."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def explained(gap: Gap) -> str:
    return printable(f'policy "{gap.policy}" {gap.cause}' if gap.policy else gap.cause)


def _yaml(value: object, indent: str = "  ") -> str:
    # Through JSON, so that nothing is an alias.
    plain = json.loads(json.dumps(value))
    text = yaml.dump(plain, Dumper=_Dumper, sort_keys=False, width=math.inf)
    return textwrap.indent(text, indent)


class _Dumper(yaml.SafeDumper):
    def increase_indent(self, flow: bool = False, indentless: bool = False) -> None:
        super().increase_indent(flow, False)

    def represent_sequence(self, tag: str, sequence: Any, flow_style: bool | None = None) -> Any:
        is_flat = not any(isinstance(item, dict) for item in sequence)
        return super().represent_sequence(tag, sequence, is_flat)

    def represent_scalar(self, tag: str, value: str, style: str | None = None) -> Any:
        is_quoted = not value.isprintable() or ("'" in value and '"' not in value)
        return super().represent_scalar(tag, value, '"' if is_quoted else style)


def _setting(value: object) -> str:
    """The policy's loader reads ${NAME} from the environment."""
    return _yaml(value).replace("${", "$${")


def _role_test(claims: list[str | None]) -> str:
    names = [cel_text(claim) for claim in claims if claim is not None]
    is_named = (
        f"claims.role == {names[0]}" if len(names) == 1 else f"claims.role in [{', '.join(names)}]"
    )
    if None not in claims:
        return f"has(claims.role) && {is_named}"
    return f"(!has(claims.role) || {is_named})" if names else "!has(claims.role)"


def _cel(guard: Guard) -> str:
    return f"!({guard.cel})" if guard.is_negated else guard.cel


class Files:
    def __init__(self, draft: Draft) -> None:
        self._draft = draft
        self.authorizers: dict[str, str] = {}  # each statement's name
        self.names: dict[Relation, str] = {}
        taken: set[str] = set()
        for table in (drafted.table for drafted in draft.tables):
            whole = ".".join(table.name[table.name.schema == "public" :])
            name = re.sub(r"^\W|[^\w.-]", "_", whole, flags=re.ASCII)
            while name in taken:
                name += "_"
            taken.add(name)
            self.names[table] = name
        self._shapes = {one.table: self._shape(one) for one in draft.tables if one.access}

    def _shape(self, drafted: Drafted) -> Document:
        table = drafted.table
        shape: Document = {
            "table": ".".join(map(spell, table.name[table.name.schema == "public" :]))
        }
        shown = [c for c in table.columns if any(c in access.columns for access in drafted.access)]
        if shown != list(table.columns):
            shape["columns"] = shown
        if any(table.columns[name].type in _UNCOMPARABLE for name in shown):
            shape["subsets"] = False
        rules = []
        for access, claims in drafted.access.items():
            for rule in access.rules:
                narrower = {"columns": access.columns} if list(access.columns) != shown else {}
                rules.append(self._rule(rule, claims) | narrower)
                if self._is_for_strangers(rule, claims):
                    shape["anonymous"] = True
        guards = (g for access in drafted.access for rule in access.rules for g in rule.guards)
        names = {name for guard in guards for name in Expression(guard.cel).names}
        if headers := sorted(name for variable, name in names if variable == "headers"):
            shape["headers"] = headers
        return shape | {"rules": rules}

    def _is_for_strangers(self, rule: Rule, claims: list[str | None]) -> bool:
        """Supabase's anon role is for anyone. An app's one role is for those whom it signed in."""
        needs_claim = any("claims" in g.cel and not g.is_negated for g in rule.guards)
        return None in claims and not (self._draft.convention.role or needs_claim)

    def _rule(self, rule: Rule, claims: list[str | None]) -> Document:
        tests = [] if self._draft.convention.role else [_role_test(claims)]
        tests += map(_cel, rule.guards)
        when = " && ".join(tests)
        is_bracketed = len(tests) == 1 and when.startswith("(!has(claims.role)")
        document: Document = {"when": when[1:-1] if is_bracketed else when} if when else {}
        if question := rule.question:
            document["ask"] = {
                "authorizer": self._authorizer(question),
                "input": f"[{', '.join(parameter.cel for parameter in question.parameters)}]",
                "allow": "size(answer.rows) > 0",
            }
        if not rule.where:
            return document | {"all_rows": True}
        params = [parameter.cel for parameter in rule.where.parameters]
        return document | {"where": rule.where.text} | ({"params": params} if params else {})

    def _authorizer(self, question: Sql) -> str:
        return self.authorizers.setdefault(question.text, f"question_{len(self.authorizers) + 1}")

    @property
    def callers(self) -> str:
        role, roles = self._draft.convention.role, self._draft.roles
        if role:
            return printable(f"Every signed-in caller gets what the role {role} would.")
        others = "With none, it is anon." if "anon" in roles else "If tokens have none, see --role."
        named = ", ".join(roles) or "none"
        return printable(f"A token's role claim names its database role ({named}). {others}")

    def policy(self, preamble: str) -> str:
        sections = [preamble.rstrip() + "\n"]
        if self.authorizers:
            text = "# What Electric cannot ask. This URL's role must bypass row-level security.\n"
            text += "authorizers:\n"
            for sql, name in self.authorizers.items():
                statement = _setting({"sql": sql})
                text += f"  {name}:\n    postgres: ${{DATABASE_URL}}\n  {statement}"
            sections.append(text)
        uses = Counter(json.dumps(shape["rules"]) for shape in self._shapes.values())
        sets: dict[str, str] = {}
        for table, shape in self._shapes.items():
            if uses[rules := json.dumps(shape["rules"])] > 1:
                sets.setdefault(rules, f"like_{self.names[table]}")
        if sets:
            named = {name: json.loads(rules) for rules, name in sets.items()}
            sections.append("rule_sets:\n" + _setting(named))
        entries = "".join(self._entry(drafted, sets) for drafted in self._draft.tables)
        heading = "shapes:" if self._shapes else "# shapes:"
        advice = f"# Clients sync /shapes/NAME. The first rule that matches wins.\n# {self.callers}"
        sections.append(f"{advice}\n{heading}\n{entries}")
        return "\n".join(sections)

    def _entry(self, drafted: Drafted, sets: dict[str, str]) -> str:
        table, name = drafted.table, self.names[drafted.table]
        if not table.is_secured:
            likely = _setting({name: {"table": str(table.name), "rules": [_likely_rule(table)]}})
            warning = f"  # {name} has no row-level security. Check this before you use it:\n"
            return warning + re.sub("(?m)^  ", "  # ", likely)
        verdict = "is narrower than the database" if drafted.access else "is closed"
        notes = "".join(f"  # {name} {verdict}: {explained(gap)}.\n" for gap in drafted.gaps)
        if not drafted.access:
            return notes or f"  # {name} has no shape, as the database shows callers none of it.\n"
        shape = self._shapes[table]
        if "headers" in shape:
            notes += "  # Clients choose their headers: as in the database, they prove nothing.\n"
        rules = sets.get(json.dumps(shape["rules"]), shape["rules"])
        return notes + _setting({name: shape | {"rules": rules}})

    def tests(self, policy: str) -> str:
        """A case for each rule. Raises ConfigError if the policy does not load."""
        with tempfile.TemporaryDirectory() as directory:
            path = Path(directory, "draft.yaml")
            path.write_text(policy, encoding="utf-8")
            config = load(path, {}, need_secrets=False).config
        stranger = {
            "name": "no other shape is served",
            "request": "/shapes/-",
            "expect": {"status": 404},
        }
        return "cases:\n" + _yaml(asyncio.run(self._cases(config)) or [stranger])

    async def _cases(self, config: Config) -> list[Document]:
        login, answers = CannedLogin(), dict[str, Any]()
        decider, cases = Decider(config, login, canned_authorizers(config, answers)), []
        for drafted in self._draft.tables:
            name, reached = self.names[drafted.table], set()
            for access, claims in drafted.access.items():
                for rule in access.rules:
                    case = self._case(name, access, rule, claims)
                    login.caller = caller_with(config, case["claims"], None)
                    answers.update(case.get("answers", {}))
                    request = request_with(case["request"], case.get("headers", {}), method="GET")
                    outcome = await decider.decide(request)
                    if (
                        isinstance(outcome, Allow)
                        and (number := outcome.record.rule) not in reached
                    ):
                        reached.add(number)
                        cases.append(
                            {"name": f"{name}, rule {number}", **case, "expect": {"rule": number}}
                        )
        return cases

    def _case(self, name: str, access: Access, rule: Rule, claims: list[str | None]) -> Document:
        role = None if self._draft.convention.role else next(filter(None, reversed(claims)), None)
        given: Document = {"claims": {"role": role} if role else {}, "headers": {}}
        used = [sql for sql in (rule.where, rule.question) if sql]
        types = {parameter.cel: parameter.type for sql in used for parameter in sql.parameters}
        for path, value in (g.example for g in rule.guards if g.example and not g.is_negated):
            kind = types.get(cel_of(path), "") if value == EXAMPLES["text"] else ""
            holder = given
            for key in path[:-1]:
                if not isinstance(holder.get(key), dict):
                    holder[key] = {}
                holder = holder[key]
            holder[path[-1]] = EXAMPLES.get(kind, 1) if kind else copy.copy(value)
        given["headers"] = {header: str(value) for header, value in given["headers"].items()}
        given["answers"] = {
            self._authorizer(question): {"rows": [{}] * (question == rule.question)}
            for question in (one.question for one in access.rules if one.question)
        }
        present = {key: value for key, value in given.items() if value or key == "claims"}
        return {"request": f"/shapes/{name}", **present}


def _likely_rule(table: Relation) -> Document:
    for column in (*_TENANTS, *_OWNERS):
        if column in table.columns:
            claim = "sub" if column in _OWNERS else column
            return {"where": f"{name_in_sql(column)} = $1", "params": [f"claims.{claim}"]}
    return {"where": "false"}
