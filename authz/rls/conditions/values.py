"""Values, and the comparisons of them that Electric makes just as PostgreSQL does."""

import json
import re
from dataclasses import dataclass, replace
from typing import TypeAlias

from authz.electric.operands import FLOAT_DIGITS
from authz.rls.conditions import logic
from authz.rls.conditions.logic import Column, Condition, Guard, Parameter, Test, Untranslatable

_INTEGERS = ("int2", "int4", "int8")
_NUMBERS = (*_INTEGERS, "numeric")  # each holds all of those before it
_TEXTS = ("text", "varchar")
_DAY, _CLOCK = r"\d{4}-\d\d-\d\d", r"[ T]\d\d:\d\d(:\d\d(\.\d{1,6})?)?"
LOCAL_TIME = re.compile(f"{_DAY}({_CLOCK})?", re.ASCII)
# The spellings that mean the same whatever the clock, the time zone and DateStyle are.
_TIMES = {
    "date": _DAY,
    "timestamp": LOCAL_TIME.pattern,
    "timestamptz": rf"{_DAY}{_CLOCK}(Z|[+-]\d\d(:\d\d)?)",
}
_ORDERED = (*_NUMBERS, *_TIMES)  # not text, because of the fault `text_order`
_FORMS = {
    "uuid": "^[0-9a-fA-F]{8}(-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12}$",
    "bool": "^(true|false)$",
    **dict.fromkeys(_NUMBERS, "^-?[0-9]+$"),
}
_UUID_AS_TEXT = ("uuid", "text")
EXAMPLES = {"uuid": "00000000-0000-4000-8000-000000000001", "bool": True, "text": "example"}
NEGATIONS = {"=": "<>", "<>": "=", "<": ">=", ">=": "<", ">": "<=", "<=": ">"}
_MIRRORED = {"<": ">", ">": "<", "<=": ">=", ">=": "<="}
CEL_WORDS = {"in", "true", "false", "null", "as", "if", "else", "for", "while", "break", "const"}
CEL_WORDS |= {"continue", "function", "import", "let", "loop", "package", "namespace", "return"}
CEL_WORDS |= {"var", "void"}


@dataclass(frozen=True)
class Constant:
    text: str
    type: str = ""  # none, until it meets another value


@dataclass(frozen=True)
class Computed:
    text: logic.Text
    type: str
    sources: frozenset[int]


@dataclass(frozen=True)
class Claim:
    """Text from the caller, which is there."""

    path: tuple[str, ...]  # from claims or headers
    casts: tuple[str, ...] = ()
    is_list: bool = False  # it stands for each element in turn

    @property
    def type(self) -> str:
        return self.casts[-1] if self.casts else "text"


@dataclass(frozen=True)
class Json:
    path: tuple[str, ...]
    type: str = "json"


NotNull: TypeAlias = Column | Constant | Computed | Claim | Json
Value: TypeAlias = NotNull | None  # None is SQL's null
EMPTY = Constant(""), Constant("", "text")


def cel_text(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


def _is_field(path: tuple[str, ...]) -> bool:
    is_word = re.fullmatch(r"[A-Za-z_]\w*", path[-1], re.ASCII)
    return bool(is_word) and path[-1] not in CEL_WORDS and path[0] != "headers"


def cel_of(path: tuple[str, ...]) -> str:
    if len(path) == 1:
        return path[0]
    return cel_of(path[:-1]) + (f".{path[-1]}" if _is_field(path) else f"[{cel_text(path[-1])}]")


def presence(path: tuple[str, ...], example: object = "example", may_be_null: bool = True) -> Guard:
    steps = [
        f"has({cel_of(start)})"
        if _is_field(start)
        else f"{cel_text(start[-1])} in {cel_of(start[:-1])}"
        for start in (path[:end] for end in range(2, len(path) + 1))
    ]
    if may_be_null and path[0] == "claims":
        steps.append(f"{cel_of(path)} != null")
    return Guard(" && ".join(steps), example=(path, example))


def _plain(name: str) -> str:
    return "text" if name == "varchar" else name


def _family(name: str) -> str:
    return "numeric" if name in _NUMBERS else _plain(name)


def _is_enum(name: str) -> bool:
    return name.startswith("enum ")


def cast(value: Value, to: str) -> Value:
    if value is None or _is_unchanged_as(value, to):
        return value
    kind = value.type
    match value, _plain(to):
        case Constant(), plain if kind in ("", "text") or _is_enum(kind):
            return Constant(value.text, plain)
        case Claim(casts=()), _ if to in _FORMS:
            return replace(value, casts=(to,))
        case Claim(casts=("uuid",), is_list=False), "text":
            return replace(value, casts=_UUID_AS_TEXT)
        case Computed(), "text" if _is_enum(kind):  # a fact's, which is sent as text
            return replace(value, type="text")
        case Column(), "text" if _is_enum(kind) or kind in ("uuid", *_INTEGERS):
            return Computed((f"{value.sql}::text",), "text", _sources(value))
        case Column(), "uuid" if kind in _TEXTS:
            return Computed((f"{value.sql}::uuid",), "uuid", _sources(value))
    raise Untranslatable(f"casts {kind or 'text'} to {to}")


def _is_unchanged_as(value: NotNull, to: str) -> bool:
    if isinstance(value, Json):
        return to in ("json", "jsonb") or (to == "text" and len(value.path) == 1)
    if value.type in _INTEGERS:
        return to in _NUMBERS[_NUMBERS.index(value.type) :]
    return _plain(value.type) == _plain(to)


def _sql(value: Value, beside: str = "") -> logic.Text:
    """`beside` is the type of the column that it is compared with, which a parameter takes."""
    if isinstance(value, Column):
        return (value.sql,)
    if isinstance(value, Computed):
        return value.text
    if isinstance(value, Claim) and not value.is_list:
        # Electric fails on a parameter that is cast twice.
        cel = cel_of(value.path) + (".lowerAscii()" if value.casts == _UUID_AS_TEXT else "")
        return Parameter(cel, value.type), "" if value.type == beside else f"::{value.type}"
    if not isinstance(value, Constant):
        raise Untranslatable("uses JSON other than by ->> or ?")
    return (_literal(value),)


def _literal(value: Constant) -> str:
    if value.type in _TIMES and not re.fullmatch(_TIMES[value.type], value.text, re.ASCII):
        raise Untranslatable(
            f"has a {value.type} that the clock or a setting could change; write it in ISO 8601"
            + (", with an offset" if value.type == "timestamptz" else "")
        )
    if value.type not in (*_NUMBERS, "bool"):
        return _quoted(value.text)
    if not re.fullmatch(r"-?\d+(\.\d+)?|true|false", value.text, re.ASCII):
        raise Untranslatable("has a number or boolean that is not written plainly")
    if "." in value.text and len(value.text) > FLOAT_DIGITS + 1:  # Electric would round it
        raise Untranslatable(f"has a number of over {FLOAT_DIGITS} digits")
    is_long = value.text.lstrip("-").isdecimal() and abs(int(value.text)) >= 2**31
    return _quoted(value.text) if is_long else value.text  # see the fault `odd_number`


def _quoted(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def _sources(*values: Value) -> frozenset[int]:
    columns = {value.source for value in values if isinstance(value, Column)}
    return frozenset(columns).union(*(v.sources for v in values if isinstance(v, Computed)))


def is_null(value: Value, wanted: bool) -> Condition:
    if isinstance(value, Column) and value.type.startswith("type "):  # a row can be neither
        raise Untranslatable(f"asks whether a {value.type.removeprefix('type ')} is null")
    if isinstance(value, Column):
        return logic.null_test(value, wanted)
    if isinstance(value, Computed) and value.sources:
        return Test((*value.text, " IS NULL" if wanted else " IS NOT NULL"), value.sources)
    if (isinstance(value, Json) and value.path[1:]) or (isinstance(value, Claim) and value.is_list):
        raise Untranslatable("asks whether JSON is null")
    if isinstance(value, Claim) and value.casts and value.casts[0] in _FORMS and not wanted:
        # The database would fail on one that is not of its type.
        pattern, example = _FORMS[value.casts[0]], EXAMPLES.get(value.casts[0], 1)
        cel = f'string({cel_of(value.path)}).matches("{pattern}")'
        return Guard(cel, example=(value.path, example))
    return logic.known((value is None) == wanted)


def compare(sign: str, left: Value, right: Value) -> Condition:
    """That the comparison is true."""
    if left is None or right is None:
        return logic.FALSE
    if _sources(right) and not _sources(left):
        return compare(_MIRRORED.get(sign, sign), right, left)
    left, right = _typed_beside(left, right), _typed_beside(right, left)
    kind = _common_type(sign, left, right)
    if found := _without_sql(sign, left, right) or _without_sql(sign, right, left):
        return found
    if isinstance(left, Constant) and isinstance(right, Constant) and kind != "numeric":
        raise Untranslatable(f"compares two constants of type {kind}")  # Electric would, as text
    if sign == "<>" and kind in _TIMES:  # Electric lacks it
        return logic.either(compare("<", left, right), compare(">", left, right))
    return _equality(left, right) if sign == "=" else _test(sign, left, right)


def _typed_beside(value: NotNull, other: NotNull) -> NotNull:
    return Constant(value.text, value.type or other.type) if isinstance(value, Constant) else value


def _common_type(sign: str, left: NotNull, right: NotNull) -> str:
    kind = _family(left.type or "text")
    if kind != _family(right.type or "text"):
        raise Untranslatable(f"compares {left.type} with {right.type}")
    has_equality = kind in ("text", "uuid", "bool") or _is_enum(kind)
    if not (kind in _ORDERED or (has_equality and sign in ("=", "<>"))):
        raise Untranslatable(f"uses {sign} on {kind}")
    return kind


def _equality(left: NotNull, right: NotNull) -> Condition:
    if isinstance(left, Column) and isinstance(right, Column) and left.source != right.source:
        return logic.Link((left, right))
    if isinstance(right, Claim) and right.is_list and _sources(left):
        elements = Parameter(cel_of(right.path), f"{right.type}[]")
        shown = "" if right.type == left.type else f"::{right.type}[]"
        return Test((*_sql(left), " = ANY(", elements, f"{shown})"), _sources(left))
    pins = left if isinstance(left, Column) and not _sources(right) else None
    return _test("=", left, right, pins)


def _test(sign: str, left: NotNull, right: NotNull, pins: Column | None = None) -> Condition:
    one, other = _enum_as_text(left), _enum_as_text(right)
    beside = _plain(one.type) if one and _sources(one) else ""
    text = (*_sql(one), f" {sign} ", *_sql(other, beside))
    printed = [v for v in (one, other) if isinstance(v, Claim) and v.casts == _UUID_AS_TEXT]
    are_uuids = (is_null(claim, False) for claim in printed)
    return logic.both(*are_uuids, Test(text, _sources(one, other), pins))


def _enum_as_text(value: NotNull) -> Value:
    """Electric compares an enum only as text."""
    return cast(value, "text") if _is_enum(value.type) else value


def _without_sql(sign: str, one: Value, other: Value) -> Condition | None:
    """The comparison as a known outcome, or as a test of the caller, if it can be either."""
    if not isinstance(other, Constant) or sign not in ("=", "<>"):
        return None
    is_plain = other.type in ("", *_TEXTS) or _is_enum(other.type)
    if isinstance(one, Constant) and (is_plain or {one.text, other.text} <= {"true", "false"}):
        return logic.known((one.text == other.text) == (sign == "="))
    if not isinstance(one, Claim) or one.casts or one.is_list:
        return None
    # To SQL, the claim 1 is the text '1', and 1.0 is not.
    could_be_json = re.fullmatch(r"true|false|[-\d\[{].*", other.text, re.DOTALL)
    claim = f"string({cel_of(one.path)})" if could_be_json else cel_of(one.path)
    equal = Guard(f"{claim} == {cel_text(other.text)}", example=(one.path, other.text))
    is_exact = Guard(f"type({cel_of(one.path)}) != double") if could_be_json else logic.TRUE
    return logic.both(is_exact, equal if sign == "=" else logic.opposite(equal))


def is_element(value: Value, array: Value) -> Condition:
    if value is None:
        return logic.FALSE
    kind = value.type or "text"
    if not isinstance(array, Column) or array.type != f"_{kind}" or kind not in (*_FORMS, "text"):
        raise Untranslatable("looks in an array that is not a list of values or a plain column")
    return Test((*_sql(value), f" = ANY({array.sql})"), _sources(value, array))


def fits_a_fact(kind: str) -> bool:
    """Whether a value of this type comes through CEL whole, and Electric compares it rightly."""
    return kind in (*_INTEGERS, *_TEXTS, "uuid", "bool") or _is_enum(kind)


def _sent_as(kind: str) -> str:
    """The type of the parameter that holds a fact's value."""
    return "text" if _is_enum(kind) else _plain(kind)


def of_fact(cel: str, kind: str) -> Computed:
    return Computed((Parameter(cel, _sent_as(kind)), f"::{_sent_as(kind)}"), kind, frozenset())


def cel_of_value(value: Value) -> str:
    """Raises Untranslatable for one that comes from a row."""
    if value is None or isinstance(value, Constant):
        return cel_text(value.text) if value else "null"
    if isinstance(value, Claim) and not value.is_list and len(value.casts) < 2:
        return cel_of(value.path)
    if isinstance(value, Computed) and isinstance(parameter := value.text[0], Parameter):
        return parameter.cel
    raise Untranslatable("reads a row")


def in_list(value: Value, cel: str, kind: str, wanted: bool) -> Condition:
    """That a value is in a fact's list, or that it is not. The list has no null."""
    if not (value and _sources(value)) or _family(value.type) != _family(kind):
        raise Untranslatable(f"looks for {value.type if value else 'null'} in a list of {kind}")
    is_wider = kind in _INTEGERS and value.type != kind
    elements = Parameter(cel, "int8[]" if is_wider else f"{_sent_as(kind)}[]")
    sign, end = " = ANY(" if wanted else " <> ALL(", "::int8[])" if is_wider else ")"
    return Test((*_sql(_enum_as_text(value)), sign, elements, end), _sources(value))


def widens_to(column: Column, other: Column) -> bool:
    """Whether Electric can cast the one to the other's type, with no loss."""
    types = column.type, other.type
    is_wider = set(types) <= set(_INTEGERS) and column.type < other.type
    return column.type == other.type or is_wider or types == ("varchar", "text")
