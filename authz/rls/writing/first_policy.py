"""What a first policy has beside its draft: an issuer that fits, and a test for each rule."""

import asyncio
import copy
from typing import Any

from authz.decision.outcomes import Allow, Outcome
from authz.offline.evaluator import Evaluator
from authz.offline.scenario import Scenario, caller_with, request_with
from authz.rls.conditions.values import EXAMPLES, cel_of
from authz.rls.database.catalog import DatabaseCatalog
from authz.rls.drafting.draft import Access
from authz.rls.drafting.rules import DraftedRule
from authz.rls.writing.files import Files
from authz.rls.writing.risky_rules import config_of
from authz.rls.writing.yaml_text import block
from authz.settings.model import Config
from authz.starter.files import POLICY

Case = dict[str, Any]
_NO_OTHER = {"name": "no other shape is served", "request": "/shapes/-", "expect": {"status": 404}}
_SUPABASE = """
issuers:
  # Set AUTH_SECRET to the project's JWT secret. If it has signing keys, replace `secret` with:
  #   issuer: https://PROJECT.supabase.co/auth/v1
  #   jwks_url: https://PROJECT.supabase.co/auth/v1/.well-known/jwks.json
  # The anon and service_role keys have no audience, so they are refused. Visitors send no token.
  - name: supabase
    secret: ${AUTH_SECRET}
    # No anonymous sign-in, and no token of another app.
    require: '!(has(claims.is_anonymous) && claims.is_anonymous) && !has(claims.client_id)'
"""


def preamble_for(catalog: DatabaseCatalog) -> str:
    """What comes before the shapes."""
    text = POLICY.read_text().partition("\nshapes:")[0]
    audience = catalog.settings.postgrest("jwt_aud")
    # Neon has an auth.uid() too, in C.
    if any(one.language != "c" for one in catalog.functions.get(("auth", "uid"), ())):
        text, audience = text.partition("\nissuers:")[0] + _SUPABASE, audience or "authenticated"
    return text + (block({"audience": audience}, 4) if audience else "")


def tests_for(files: Files, policy: str) -> str:
    """Its claims and facts are made up. Raises ConfigError if the policy does not load."""
    config = config_of(policy)
    return block({"cases": asyncio.run(_cases(files, config)) or [_NO_OTHER]}, is_policy=False)


async def _cases(files: Files, config: Config) -> list[Case]:
    evaluator, cases = Evaluator(config), []

    async def decide(path: str, given: Case) -> Outcome:
        caller = caller_with(config, given.get("claims"), None)
        request = request_with(path, given.get("headers", {}).items())
        return await evaluator.decide(request, Scenario(caller, facts=given.get("facts", {})))

    for drafted in files.draft.tables:
        name, reached = files.names[drafted.table], set()
        path = f"/shapes/{name}"
        for access, claims in drafted.access.items():
            for rule in access.rules:
                given = _given(files, access, rule, claims)
                outcome = await decide(path, given)
                if "claims" in given and not isinstance(outcome, Allow):  # it may need a subject
                    given["claims"].setdefault("sub", EXAMPLES["uuid"])
                    outcome = await decide(path, given)
                number = outcome.record.rule
                if isinstance(outcome, Allow) and number not in reached:
                    reached.add(number)
                    case = {"name": f"{name}, rule {number}", "request": path}
                    cases.append(case | given | {"expect": {"rule": number}})
    return cases


def _given(files: Files, access: Access, rule: DraftedRule, claims: list[str | None]) -> Case:
    """Claims, headers and facts that meet this rule, and as few others as they can."""
    role = next(filter(None, reversed(claims)), None)
    convention = files.draft.convention
    role_claim = convention.role_path.example(role) if role and not convention.role else {}
    given: Case = {"claims": role_claim, "headers": {}, "facts": _unmet_facts(files, access)}
    _meet_guards(given, rule)
    given["headers"] = {header: str(value) for header, value in given["headers"].items()}
    given["facts"] = {files.fact_names[mark]: value for mark, value in given["facts"].items()}
    is_signed_in = role or given["claims"] or not files.is_for_strangers(rule, claims)
    return {
        key: value for key, value in given.items() if value or (key == "claims" and is_signed_in)
    }


def _unmet_facts(files: Files, access: Access) -> dict[str, Any]:
    """A value for each fact, by its mark, that meets no rule."""
    facts: dict[str, Any] = {}
    for rule in access.rules:
        for guard in rule.guards:
            if guard.example and (path := guard.example[0])[0] == "facts":
                facts[path[1]] = None if "=" in guard.cel else False
    return facts | {mark: [] for mark, fact in files.facts_of(access).items() if fact.is_list}


def _meet_guards(given: Case, rule: DraftedRule) -> None:
    types = {one.cel: one.type for one in rule.where.parameters} if rule.where else {}
    for path, value in (g.example for g in rule.guards if g.example and not g.is_negated):
        kind = types.get(cel_of(path), "") if value == EXAMPLES["text"] else ""
        holder = given
        for key in path[:-1]:
            if not isinstance(holder.get(key), dict):
                holder[key] = {}
            holder = holder[key]
        holder[path[-1]] = EXAMPLES.get(kind, 1) if kind else copy.copy(value)
