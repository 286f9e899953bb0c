"""What the settings are declared with, and what the declarations say of a place in the file."""

from collections.abc import Iterator, Sequence
from enum import Enum, auto
from functools import cache
from types import UnionType
from typing import Annotated, Any, ClassVar, NamedTuple, Union, get_args, get_origin

from pydantic import BaseModel, ConfigDict, Field, GetCoreSchemaHandler, SecretStr, create_model
from pydantic_core import CoreSchema, core_schema

from authz.settings.findings import Location
from authz.settings.values import Text


class Mark(Enum):
    """What the loader must know about a setting. It goes in the setting's annotation."""

    SECRET = auto()  # its variable need be set only where the policy is served
    KEY = auto()  # whoever knows it, or its private half, can get in; so a default is a risk
    SHARED = auto()  # another party has the same text, so quotes around it get a warning
    ELECTRIC_URL = auto()  # as a secret, but what stands in for it must be a URL


Secret = Annotated[SecretStr, Field(min_length=1), Mark.SECRET]
SecretKey = Annotated[Secret, Mark.KEY]
Password = Annotated[Secret, Mark.SHARED]
Authorities = Annotated[Text, Mark.SECRET]  # as PEM


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, hide_input_in_errors=True, use_attribute_docstrings=True
    )


def reveal(secret: SecretStr | None) -> str | None:
    return secret.get_secret_value() if secret else None


def reveal_all(secrets: dict[str, SecretStr]) -> dict[str, str]:
    return {name: secret.get_secret_value() for name, secret in secrets.items()}


class Kind(Section):
    KEY: ClassVar[str] = ""
    """The setting that selects this kind."""

    misplaced: dict[str, Any] = Field(default={}, exclude=True, repr=False)
    """What the file gave that only other kinds have. The loader reports it, and nothing uses it."""

    def given(self, key: str) -> Any:
        """For a check of a setting that several kinds have. None if it was not given."""
        return getattr(self, key) if key in self.model_fields_set else self.misplaced.get(key)


class Kinds:
    """An annotation that reads a section as one of `kinds`, or as `default` if it names none.

    The file has one flat mapping for every kind, and one of its keys tells the kind. It is
    validated against a model with the settings of all the kinds, from which messages and the JSON
    schema come too. The service is then given the kind's own type.
    """

    def __init__(
        self, name: str, kinds: Sequence[type[Kind]], default: type[Kind], order: str
    ) -> None:
        """Messages list the keys that are in `order` first."""
        self._kinds, self._default = kinds, default
        self.keys = [kind.KEY for kind in kinds]
        fields: dict[str, Any] = dict.fromkeys(order.split())
        for kind in (default, *kinds):
            for key, field in kind.model_fields.items():
                if key == kind.KEY:
                    optional = Field(None, description=field.description)
                    fields[key] = field.rebuild_annotation() | None, optional
                elif key not in Kind.model_fields:
                    fields[key] = field.annotation, field
        self.as_written: type[Section] = create_model(name, __base__=Section, **fields)

    def named_by(self, section: Section) -> list[type[Kind]]:
        return [kind for kind in self._kinds if kind.KEY in section.model_fields_set]

    def _as_its_kind(self, written: Section) -> Kind:
        kind, *others = self.named_by(written) or [self._default]
        if others:  # the loader refuses this, but still looks for the mistakes of each kind
            kind = create_model("SeveralKinds", __base__=(kind, *others))
        given = {key: getattr(written, key) for key in written.model_fields_set}
        misplaced = {key: given.pop(key) for key in sorted(given.keys() - kind.model_fields)}
        return kind.model_construct(set(given), **given, misplaced=misplaced)

    def __get_pydantic_core_schema__(self, _: object, handler: GetCoreSchemaHandler) -> CoreSchema:
        return core_schema.no_info_after_validator_function(
            self._as_its_kind,
            handler.generate_schema(self.as_written),
            serialization=core_schema.simple_ser_schema("any"),  # as the kind that it is
        )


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
