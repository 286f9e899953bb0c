"""What each caller gains or loses when one policy replaces another."""

import itertools
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from authz.decision.grants.differences import aspects
from authz.inspection.changes import Changes
from authz.inspection.survey import NO_SHAPE, Inputs, ShapeResult, Survey, people_in
from authz.offline.cases import PolicyCase
from authz.offline.explain import describe

if TYPE_CHECKING:
    from authz.inspection.rows import RowReader


@dataclass
class Difference:
    caller: str
    shape: str
    inputs: dict[str, str]
    access: str  # gained, lost, changed, or unknown if one side could not be decided
    aspects: list[str]
    old: dict[str, Any]  # the grant, or {"denied": why}
    new: dict[str, Any]
    rows: dict[str, Any] | None = None  # {"gained": n, "lost": n}, or {"error": why}


@dataclass
class PolicyDiff:
    differences: list[Difference] = field(default_factory=list)
    unreached: list[dict[str, str]] = field(default_factory=list)  # each a shape, and why
    settings: list[str] = field(default_factory=list)  # that changed, and that no caller tries


async def compare(
    old: Survey, new: Survey, cases: list[PolicyCase], rows: "RowReader | None"
) -> PolicyDiff:
    report, people, changes = PolicyDiff(), people_in(cases), Changes(old, new)
    old_inputs, new_inputs = old.inputs_in(cases), new.inputs_in(cases)
    async with old.evaluator, new.evaluator:
        for name in {**new.shapes, **old.shapes}:
            tried = dict.fromkeys([*old_inputs.get(name, []), *new_inputs.get(name, [])] or [()])
            results, is_shown = [], False
            for person, given in itertools.product(people, tried):
                before, after = [await one.decide(person, name, given) for one in (old, new)]
                results.append((before, after))
                if found := _difference(person.name, name, given, before, after):
                    is_shown = True
                    report.differences.append(found)
                    if rows and (found.access in ("gained", "lost") or "rows" in found.aspects):
                        found.rows = rows.counted(before.grant, after.grant)
            causes = changes.unreached(name, results, is_shown)
            report.unreached += [{"shape": name, "why": cause} for cause in causes]
    report.settings = changes.untried_settings()
    return report


def _difference(
    caller: str, shape: str, inputs: Inputs, before: ShapeResult, after: ShapeResult
) -> Difference | None:
    old, new = before.grant, after.grant
    changed = aspects(old, new, (before.history, after.history)) if old and new else []
    may_be_gained = before.verdict == "denied" and after.outcome and after.verdict == "unknown"
    if not changed and bool(old) == bool(new) and not may_be_gained:
        return None
    access = "changed" if changed else "gained" if new else "lost"
    if any(one.verdict == "unknown" and one is not NO_SHAPE for one in (before, after)):
        access = "unknown"
    return Difference(caller, shape, dict(inputs), access, changed, _side(before), _side(after))


def _side(result: ShapeResult) -> dict[str, Any]:
    if not (grant := result.grant):
        return {"denied": result.message}
    more = {"subsets": grant.subsets, "history": grant.history or result.history}
    return describe(grant) | more | {"electric": grant.electric}
