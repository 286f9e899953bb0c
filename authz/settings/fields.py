"""What the settings' annotations say about a place in the file."""

from collections.abc import Iterator
from functools import cache
from types import UnionType
from typing import Annotated, Any, NamedTuple, Union, get_args, get_origin

from pydantic import BaseModel

from authz.settings.findings import Location
from authz.settings.kinds import Kinds
from authz.settings.section import Mark


class Setting(NamedTuple):
    marks: frozenset[Mark]
    keys: dict[str, "Setting"]  # of a section, as the file spells them
    item: "Setting | None"  # of a list or a map

    def at(self, location: Location) -> "Setting":
        setting = self
        for step in location:
            setting = setting.item or setting.keys.get(str(step), _UNKNOWN)
        return setting

    def marks_by_key(self) -> dict[str, frozenset[Mark]]:
        """Of each marked setting inside it, at any depth."""
        found = self.item.marks_by_key() if self.item else {}
        for key, inner in self.keys.items():
            found |= {key: inner.marks} if inner.marks else inner.marks_by_key()
        return found

    def values_marked(
        self, mark: Mark, value: Any, at: Location = ()
    ) -> Iterator[tuple[Location, Any]]:
        if mark in self.marks:
            yield at, value
        elif self.item or self.keys:
            parts = enumerate(value) if isinstance(value, list) else dict(value or {}).items()
            for step, part in parts:
                yield from self.at((step,)).values_marked(mark, part, (*at, step))


_UNKNOWN = Setting(frozenset(), {}, None)


@cache
def describe(model: type[BaseModel]) -> Setting:
    keys: dict[str, Setting] = {}
    for name, field in model.model_fields.items():
        keys.setdefault(field.alias or name, _setting(field.rebuild_annotation()))
    return Setting(frozenset(), keys, None)


def _setting(annotation: Any) -> Setting:
    extras: list[Any] = []
    while get_origin(annotation) in (Annotated, Union, UnionType):  # the union is with None
        annotation, *more = get_args(annotation)
        extras += more
    annotation = next((one.as_written for one in extras if isinstance(one, Kinds)), annotation)
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return describe(annotation)
    item = _setting(get_args(annotation)[-1]) if get_origin(annotation) in (list, dict) else None
    return Setting(frozenset(one for one in extras if isinstance(one, Mark)), {}, item)
