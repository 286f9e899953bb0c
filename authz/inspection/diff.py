"""What each caller gains or loses when one policy replaces another."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from authz.decision.grants.differences import aspects
from authz.electric.shape import Grant
from authz.inspection.people import people_in
from authz.inspection.survey import Inputs, ShapeResult, Survey
from authz.loader.load import Loaded
from authz.offline.cases import PolicyCase
from authz.offline.explain import describe
from authz.settings.issuers import KeyFromIssuer

if TYPE_CHECKING:
    from authz.inspection.rows import RowReader

# Callers are taken as verified, so a change to any other section shows in no decision here.
_TRIED = ("shapes", "rule_sets", "facts", "authorizers", "history", "include")
_AS_ASKED = ("path", "match", "client_where", "client_columns", "stale_cookie")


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
    report, people = PolicyDiff(), people_in(cases)
    inputs = [survey.inputs_in(cases) for survey in (old, new)]
    settings = _plain(old.loaded), _plain(new.loaded)
    histories = old.config.history, new.config.history
    for name in {**new.shapes, **old.shapes}:
        results: list[tuple[ShapeResult, ShapeResult]] = []
        tried = dict.fromkeys([*inputs[0].get(name, []), *inputs[1].get(name, [])] or [()])
        for person, given in ((person, given) for person in people for given in tried):
            before, after = [
                await one.decide(person, name, given) if name in one.shapes else _NO_SHAPE
                for one in (old, new)
            ]
            results.append((before, after))
            if found := _difference(person.name, name, given, before, after, histories):
                report.differences.append(found)
                if rows and (found.access in ("gained", "lost") or "rows" in found.aspects):
                    found.rows = rows.counted(before.grant, after.grant)
        was, now = _definition(name, old, settings[0]), _definition(name, new, settings[1])
        causes = _unreached(was, now, new, results)
        is_shown = any(one.shape == name for one in report.differences)
        if not (causes or is_shown) and was != now:
            causes = ["it changed, and no caller shows how"]
        report.unreached += [{"shape": name, "why": cause} for cause in causes]
        own = [one["shapes"].get(name) for one in settings]
        if all(own):
            report.settings += [f"shapes.{name}.{k}" for k in _AS_ASKED if own[0][k] != own[1][k]]
    report.settings += _untried(new, *settings)
    return report


def _untried(survey: Survey, old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    """With each fact and authorizer that an issuer might read."""
    names = [key for key in new if key not in _TRIED and old[key] != new[key]]
    takes_shape_tokens = any(one.shape_tokens for one in survey.config.all_issuers)
    if takes_shape_tokens and old["history"] != new["history"]:  # no caller here holds one
        names.append("history")
    definitions = [_definition(name, survey, new) for name in survey.shapes]
    has_asking_issuer = any(
        one.ask or isinstance(one, KeyFromIssuer) for one in survey.config.all_issuers
    )
    for section in ("facts", "authorizers"):
        for key, one in new[section].items():
            is_tried = not has_asking_issuer and any(key in each[section] for each in definitions)
            if old[section].get(key, one) != one and not is_tried:
                names.append(f"{section}.{key}")
    return names


_NO_SHAPE = ShapeResult(None, "there is no such shape")


def _difference(
    caller: str,
    shape: str,
    inputs: Inputs,
    before: ShapeResult,
    after: ShapeResult,
    histories: tuple[float | None, float | None],
) -> Difference | None:
    old, new = before.grant, after.grant
    changed = aspects(old, new, histories) if old and new else []
    may_be_gained = before.verdict == "denied" and after.outcome and after.verdict == "unknown"
    if not changed and bool(old) == bool(new) and not may_be_gained:
        return None
    access = "changed" if changed else "gained" if new else "lost"
    if any(one.verdict == "unknown" and one is not _NO_SHAPE for one in (before, after)):
        access = "unknown"
    return Difference(
        caller,
        shape,
        dict(inputs),
        access,
        changed,
        _side(before, histories[0]),
        _side(after, histories[1]),
    )


def _side(result: ShapeResult, history: float | None) -> dict[str, Any]:
    grant: Grant | None = result.grant
    if not grant:
        return {"denied": result.message}
    more = {"subsets": grant.subsets, "history": grant.history or history}
    return describe(grant) | more | {"electric": grant.electric}


def _plain(loaded: Loaded) -> dict[str, Any]:
    """To compare, and never to print. A secret from a variable stands as it is written."""
    settings: dict[str, Any] = loaded.config.model_dump(by_alias=False)
    for (*path, key), written in loaded.secrets_as_written.items():
        place: Any = settings
        for step in path:
            place = place.get(step, {}) if isinstance(place, dict) else place[step]
        place[key] = written
    return settings


def _unreached(
    old: dict[str, Any],
    new: dict[str, Any],
    survey: Survey,
    results: list[tuple[ShapeResult, ShapeResult]],
) -> list[str]:
    """The changes to a shape's definition that these results cannot have shown."""
    if old == new:
        return []
    if not any(result.grant for pair in results for result in pair):
        change = "it is new" if not old else "it is removed" if not new else "it changed"
        return [f"{change}, and no caller gets it"]
    granted = {after.outcome.record.rule for _, after in results if after.grant and after.outcome}
    causes = [
        f"rule {number} is new or changed, and no caller gets it"
        for number, rule in enumerate(new.get("rules", ()), 1)
        if rule not in old.get("rules", ()) and number not in granted
    ]
    if old and new and _conditions(old) != _conditions(new):
        causes.append("its conditions changed, so callers that you did not list may gain or lose")
    for key, one in new.get("authorizers", {}).items() if old else ():
        if old["authorizers"].get(key, one) != one and key not in survey.evaluator.on_database:
            causes.append(f"its authorizer {key} changed, and was not asked")
    for key, one in new.get("facts", {}).items() if old else ():
        if old["facts"].get(key, one) != one:
            causes.append(f"its fact {key} changed, which other callers may meet differently")
    return causes


def _conditions(shape: dict[str, Any]) -> object:
    """What decides which rule a caller gets, and which of its filters."""
    rules = [(rule["when"], rule["ask"], rule["and_"]) for rule in shape.get("rules", ())]
    return shape["anonymous"], rules


def _definition(name: str, survey: Survey, settings: dict[str, Any]) -> dict[str, Any]:
    """A shape with all that it depends on."""
    if name not in survey.shapes:
        return {}
    shape: dict[str, Any] = settings["shapes"][name]
    read = survey.shapes[name].names_read
    facts = {key: settings["facts"][key] for variable, key in read if variable == "facts"}
    asking = [*facts.values(), *(rule["ask"] for rule in shape["rules"] if rule["ask"])]
    asked = {one["authorizer"] for one in asking if one["authorizer"]}
    authorizers = {key: settings["authorizers"][key] for key in asked}
    history = shape["history"] or settings["history"]
    return shape | {
        "rule_set": None,
        "history": history,
        "facts": facts,
        "authorizers": authorizers,
    }
