"""Sections that come in kinds, as issuers and authorizers do.

The file has one flat mapping for every kind, and one of its keys tells the kind. It is validated
against a model with the settings of all the kinds, from which messages and the JSON schema come
too. The service is then given the kind's own type.
"""

from collections.abc import Sequence
from typing import Any, ClassVar

from pydantic import Field, GetCoreSchemaHandler, create_model
from pydantic_core import CoreSchema, core_schema

from authz.settings.section import Section


class Kind(Section):
    KEY: ClassVar[str] = ""
    """The setting that selects this kind."""

    misplaced: dict[str, Any] = Field(default={}, exclude=True, repr=False)
    """What the file gave that only other kinds have. The loader reports it, and nothing uses it."""

    def given(self, key: str) -> Any:
        """For a check of a setting that several kinds have. None if it was not given."""
        return getattr(self, key) if key in self.model_fields_set else self.misplaced.get(key)


class Kinds:
    """An annotation that reads a section as one of `kinds`, or as `default` if it names none."""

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
