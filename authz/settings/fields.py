"""What the settings' types say about a place in the file."""

from functools import cache
from types import UnionType
from typing import Annotated, Any, Union, get_args, get_origin

from pydantic import BaseModel

from authz.settings.findings import Location
from authz.settings.kinds import Kinds


def annotation_at(annotation: Any, at: Location) -> Any:
    """None if the file can have nothing there."""
    for step in at:
        bare, _ = unwrap(annotation)
        is_a_collection = get_origin(bare) in (list, dict)
        annotation = get_args(bare)[-1] if is_a_collection else keys_of(bare).get(str(step))
    return annotation


def keys_of(annotation: Any) -> dict[str, Any]:
    """A section's annotations, by the keys that the file has for them."""
    bare, _ = unwrap(annotation)
    is_a_section = isinstance(bare, type) and issubclass(bare, BaseModel)
    return _keys_of(bare) if is_a_section else {}


@cache
def _keys_of(section: type[BaseModel]) -> dict[str, Any]:
    keys: dict[str, Any] = {}
    for name, field in section.model_fields.items():
        keys.setdefault(field.alias or name, field.rebuild_annotation())
    return keys


def unwrap(annotation: Any) -> tuple[Any, list[Any]]:
    """The type without its `| None`, and the marks that it is annotated with."""
    marks: list[Any] = []
    while get_origin(annotation) in (Annotated, Union, UnionType):
        annotation, *more = get_args(annotation)
        marks += more
    written = (mark.as_written for mark in marks if isinstance(mark, Kinds))
    return next(written, annotation), marks
