"""What a faithful translation would give away, as PostgREST or the app itself stands in between."""

from dataclasses import replace

from authz.electric.sql import BadSql, parse_condition
from authz.rls.conditions import logic
from authz.rls.conditions.logic import All, Condition, Either, Gap, In, Test, Untranslatable
from authz.rls.conditions.values import cel_of
from authz.rls.database import callers
from authz.rls.database.catalog import DatabaseCatalog, Relation
from authz.rls.database.mentions import COMPUTED
from authz.rls.database.reach import reach_of
from authz.rls.database.settings import function_call
from authz.rls.translation.scope import Scope
from authz.rls.translation.translator import Translator


def without_null_bypass(condition: Condition) -> Condition:
    """In `setting IS NULL OR tenant = setting`, a token without the claim would get every row."""
    if isinstance(condition, All):
        return logic.both(*map(without_null_bypass, condition.parts))
    if isinstance(condition, In | logic.AnyRow):
        where = without_null_bypass(condition.where)
        return condition if condition.is_negated else replace(condition, where=where)
    if not isinstance(condition, Either):
        return condition
    parts: list[Condition] = []
    compared = {claim for part in condition.parts for claim in _always_compared(part)}
    for part in condition.parts:
        if claim := next((one for one in _missing_claims(part) if one in compared), None):
            parts.append(Gap(f"gives more rows to a token that lacks {claim}, so that is left out"))
        else:
            parts.append(without_null_bypass(part))
    return logic.either(*parts)


def _always_compared(part: Condition) -> set[str]:
    """The claims that hold each of its rows to one value."""
    if isinstance(part, All | Either) and part.parts:
        each = [_always_compared(one) for one in part.parts]
        return set.union(*each) if isinstance(part, All) else set.intersection(*each)
    if isinstance(part, In | logic.AnyRow) and not part.is_negated:
        return _always_compared(part.where)
    if isinstance(part, Test) and part.sources and part.text[1:2] == (" = ",):
        return {parameter.cel for parameter in part.parameters}
    return set()


def _missing_claims(part: Condition) -> list[str]:
    """The claims that it wants to be missing or empty, if it asks nothing of the row."""
    missing = []
    for term in logic.conjuncts(part):
        if isinstance(term, logic.Guard) and term.example and term.example[0][0] == "claims":
            is_absence = term.is_negated and term.tests_presence
            if is_absence or (term.cel.endswith(' == ""') and not term.is_negated):
                missing.append(cel_of(term.example[0]))
        elif not (isinstance(term, Test) and term.text[1:] == (" = ", term.text[0])):
            return []
    return missing


def is_for_operations(role: str, catalog: DatabaseCatalog, convention: callers.Convention) -> bool:
    """A policy gives it alone every row of a table, and nothing says that a token may have it."""
    usual = convention.usual_roles
    if role in (*usual, *convention.token_roles) or catalog.roles[role].is_for_tokens:
        return False
    return any(
        policy.using == "true"
        and policy.is_permissive
        and policy.roles
        and usual.isdisjoint(policy.roles)
        for table in catalog.tables.values()
        for policy in catalog.policies_for(role, table) or ()
    )


def passes_hook(
    hook: str, translator: Translator, table: Relation, scope: Scope, convention: callers.Convention
) -> Condition:
    """That PostgREST's pre-request function raises no exception for this caller."""
    call = function_call(hook)
    try:
        reach = reach_of(call, scope.role, scope.catalog)
        if own := [n for n in reach.sets if "." not in n or n.startswith(("request.", COMPUTED))]:
            raise Untranslatable(
                f"writes, or changes the caller's role or claims: it sets {min(own)}"
            )
        if reach.is_opaque:
            raise Untranslatable(
                "may change the caller's role or claims, by code that is not plain SQL"
            )
        query = reach_of(table.sql, scope.role, scope.catalog)
        read = reach.sets if query.is_opaque else reach.sets & query.reads
        if unknown := read - convention.settings.keys():
            raise Untranslatable(f"sets {min(unknown)}; if that is a claim, say so by --setting")
        return translator.hook(parse_condition(f"num_nulls({call}) >= 0"), scope)
    except (Untranslatable, BadSql) as error:
        return Gap(f"PostgREST's pre-request function {error}")
