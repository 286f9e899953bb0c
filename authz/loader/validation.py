"""Holding a document against a model, in words that name the fix."""

import difflib
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from authz.loader.document import Document
from authz.settings.findings import Location
from authz.settings.section import describe

Model = TypeVar("Model", bound=BaseModel)

_WORDING = {
    "missing": "is required",
    "model_type": "must be a mapping of keys to values",
    "dict_type": "must be a mapping of keys to values",
    "list_type": "must be a list, such as [a, b]",
    "string_type": "must be text; put it in quotes",
    "bool_parsing": "must be true or false",
    "too_short": "cannot be empty",
}


def validate(model: type[Model], data: Any) -> tuple[Model | None, list[ErrorDetails]]:
    try:
        return model.model_validate(data), []
    except ValidationError as error:
        return None, error.errors(include_input=False)


def location_of(error: ErrorDetails) -> Location:
    return tuple(part for part in error["loc"] if part != "[key]")


def report(document: Document, model: type[BaseModel], error: ErrorDetails) -> None:
    at = location_of(error)
    if error["type"] == "extra_forbidden":
        keys = list(describe(model).at(at[:-1]).keys)
        nearest = difflib.get_close_matches(str(at[-1]), keys, 1, 0.5)
        advice = f"did you mean {nearest[0]}?" if nearest else f"the keys are {', '.join(keys)}"
        message = f"unknown key; {advice}"
    elif at == ("version",):
        message = "this release reads version 1 only"
    else:
        message = message_of(error)
    document.report(at, message)


def message_of(error: ErrorDetails) -> str:
    if error["type"] == "value_error":  # one of our own
        return str(error["ctx"]["error"])
    return _WORDING.get(error["type"], error["msg"])
