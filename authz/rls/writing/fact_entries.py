"""A draft's facts and their authorizers, as entries of the file."""

from collections import Counter
from typing import Any

from authz.rls.conditions.values import cel_of, cel_text, presence
from authz.rls.database import callers
from authz.rls.translation.facts import DraftedFact, Runner, renamed
from authz.rls.writing.yaml_text import Anchored, Raw

Entries = dict[str, Any]


def facts_and_authorizers(
    facts: dict[str, DraftedFact], names: dict[str, str], convention: callers.Convention
) -> tuple[Entries, Entries]:
    """Facts that differ only in their input share an authorizer."""
    entries: Entries = {}
    statements: dict[tuple[str, Runner], str] = {}
    uses = Counter((fact.text, fact.runner) for fact in facts.values())
    for mark, fact in facts.items():
        if not fact.runner:
            entries[names[mark]] = renamed(fact.text, names)
            continue
        statement, name = (fact.text, fact.runner), names[mark]
        shared = fact.names[0]
        is_free = shared not in (*statements.values(), *names.values())
        if uses[statement] > 1 and is_free and shared.isascii() and shared.isidentifier():
            name = shared
        entry = {"authorizer": statements.setdefault(statement, name)}
        if fact.inputs:
            entry["input"] = renamed(f"[{', '.join(fact.inputs)}]", names)
        value = "answer.rows.map(r, r.value)" if fact.is_list else "answer.rows[0].value"
        entries[names[mark]] = entry | {"value": value}
    # The claims are always given, in case something reads them that the draft did not see.
    read = sorted({callers.CLAIMS}.union(*(fact.settings for fact in facts.values())))
    return entries, _authorizers(statements, {name: _setting(name, convention) for name in read})


def _authorizers(statements: dict[tuple[str, Runner], str], of_the_caller: Entries) -> Entries:
    """The first that is run in some way spells that out, and the others refer to it."""
    entries: Entries = {}
    firsts: dict[Runner, str] = {}
    uses = Counter(runner for _, runner in statements)
    as_caller = [runner for runner in uses if runner.search_path is not None]
    for (sql, runner), name in statements.items():
        if runner in firsts:
            entries[name] = {"<<": Raw(f"*{firsts[runner]}"), "sql": sql}
            continue
        settings: Entries = {"row_security": '"off"' if runner.is_past_policies else '"on"'}
        if runner.search_path is not None:
            settings["search_path"] = cel_text(runner.search_path)
            if runner.time_zone:
                settings["timezone"] = cel_text(runner.time_zone)
            if len(as_caller) == 1:
                settings |= of_the_caller
            else:
                is_first = runner == as_caller[0]
                settings["<<"] = Anchored("caller", of_the_caller) if is_first else Raw("*caller")
        role = {"role": runner.role} if runner.role else {}
        entry = {"postgres": Raw("${DATABASE_URL}"), **role, "settings": settings, "sql": sql}
        firsts[runner] = f"as_in_{name}"
        entries[name] = Anchored(firsts[runner], entry) if uses[runner] > 1 else entry
    return entries


def _setting(name: str, convention: callers.Convention) -> str:
    """CEL for what PostgREST, or the app, would set."""
    anonymous = cel_text(convention.anonymous)
    if name in (callers.CLAIMS, callers.OLD_CLAIMS):
        return "claims" if convention.role else f'issuer == "" ? {{"role": {anonymous}}} : claims'
    path = convention.path_of(name)
    if not path:
        return "headers" if name == callers.HEADERS else '"GET"'
    if path == ("claims", "role") and not convention.role:
        return f"{convention.role_path.is_there} ? {convention.role_path.cel} : {anonymous}"
    return f'{presence(path, may_be_null=False).cel} ? {cel_of(path)} : ""'
