"""The changes between two policies that trying some callers cannot show."""

from collections.abc import Iterator
from typing import Any

from authz.inspection.survey import ShapeResult, Survey
from authz.loader.load import Loaded
from authz.settings.issuers import KeyFromIssuer

Settings = dict[str, Any]

# Callers are taken as verified, so a change to any other section shows in no decision here.
_TRIED = ("shapes", "rule_sets", "facts", "authorizers", "history", "include")
# Each shape is asked for in one way, so these of its settings show in none either.
_AS_ASKED = ("path", "match", "client_where", "client_columns", "stale_cookie")


class Changes:
    def __init__(self, old: Survey, new: Survey) -> None:
        self._issuers = new.config.all_issuers
        self._on_database = new.evaluator.on_database
        self._old, self._new = _plain(old.loaded), _plain(new.loaded)
        self._old_shapes = {name: _definition(name, old, self._old) for name in old.shapes}
        self._new_shapes = {name: _definition(name, new, self._new) for name in new.shapes}

    def unreached(
        self, name: str, results: list[tuple[ShapeResult, ShapeResult]], is_shown: bool
    ) -> list[str]:
        """The changes to a shape that these old and new results cannot have shown."""
        old, new = self._old_shapes.get(name, {}), self._new_shapes.get(name, {})
        if old == new:
            return []
        if not any(before.grant or after.grant for before, after in results):
            change = "it is new" if not old else "it is removed" if not new else "it changed"
            return [f"{change}, and no caller gets it"]
        granted = {after.rule for _, after in results if after.grant}
        causes = list(self._causes(old, new, granted)) if new else []
        return causes if causes or is_shown else ["it changed, and no caller shows how"]

    def _causes(self, old: Settings, new: Settings, granted: set[int | None]) -> Iterator[str]:
        for number, rule in enumerate(new["rules"], 1):
            if rule not in old.get("rules", ()) and number not in granted:
                yield f"rule {number} is new or changed, and no caller gets it"
        if not old:
            return
        if _conditions(old) != _conditions(new):
            yield "its conditions changed, so callers that you did not list may gain or lose"
        for key in _edited(old, new, "authorizers"):
            if key not in self._on_database:
                yield f"its authorizer {key} changed, and was not asked"
        for key in _edited(old, new, "facts"):
            yield f"its fact {key} changed, which other callers may meet differently"

    def untried_settings(self) -> list[str]:
        old, new, names = self._old, self._new, []
        for name in filter(old["shapes"].get, new["shapes"]):
            was, now = old["shapes"][name], new["shapes"][name]
            names += [f"shapes.{name}.{key}" for key in _AS_ASKED if was[key] != now[key]]
        names += [key for key in new if key not in _TRIED and old[key] != new[key]]
        takes_shape_tokens = any(one.shape_tokens for one in self._issuers)
        if takes_shape_tokens and old["history"] != new["history"]:  # no caller here holds one
            names.append("history")
        for section in ("facts", "authorizers"):
            edited = _edited(old, new, section)
            names += [f"{section}.{key}" for key in edited if not self._is_tried(section, key)]
        return names

    def _is_tried(self, section: str, key: str) -> bool:
        """Whether a shape reads this fact or authorizer, and no issuer might."""
        if any(one.ask or isinstance(one, KeyFromIssuer) for one in self._issuers):
            return False
        return any(key in shape[section] for shape in self._new_shapes.values())


def _edited(old: Settings, new: Settings, section: str) -> list[str]:
    """The entries that both have, and that differ."""
    return [key for key, one in new[section].items() if old[section].get(key, one) != one]


def _plain(loaded: Loaded) -> Settings:
    """To compare, and never to print. A secret from a variable stands as it is written."""
    settings: Settings = loaded.config.model_dump(by_alias=False)
    for (*path, key), written in loaded.secrets_as_written.items():
        place: Any = settings
        for step in path:
            place = place.get(step, {}) if isinstance(place, dict) else place[step]
        place[key] = written
    return settings


def _conditions(shape: Settings) -> object:
    """What decides which rule a caller gets, and which of its filters."""
    rules = [(rule["when"], rule["ask"], rule["and_"]) for rule in shape["rules"]]
    return shape["anonymous"], rules


def _definition(name: str, survey: Survey, settings: Settings) -> Settings:
    """A shape with all that it depends on."""
    shape: Settings = settings["shapes"][name]
    read = survey.shapes[name].names_read
    facts = {key: settings["facts"][key] for variable, key in read if variable == "facts"}
    asking = [*facts.values(), *(rule["ask"] for rule in shape["rules"] if rule["ask"])]
    asked = {one["authorizer"] for one in asking if one["authorizer"]}
    return shape | {
        "rule_set": None,
        "history": shape["history"] or settings["history"],
        "facts": facts,
        "authorizers": {key: settings["authorizers"][key] for key in asked},
    }
