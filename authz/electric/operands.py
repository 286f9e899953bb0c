"""The types of a filter's values, as far as Electric works them out as PostgreSQL does."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from postgast import pg_query_pb2 as pg

from authz.electric.literals import array_elements
from authz.electric.sql import Node, column_name, kind_of, name_of

FLOAT_DIGITS = 15  # a float holds any number of this many digits
UNTYPED = "unknown"  # a quoted literal, a parameter or NULL, which takes the type of its neighbour
INTEGERS = {"int2", "int4", "int8"}
TEXTS = {"text", "varchar"}
FLOATS = {"float4", "float8"}
MOMENTS = {"date", "timestamp", "timestamptz"}
IN_ARRAYS = {*INTEGERS, *TEXTS, "bool", "uuid", "date", UNTYPED}
INEXACT_KEYS = {"numeric", *FLOATS, "time", "timestamp", "timestamptz"}
_WIDER = ["int2", "int4", "int8", "numeric", "float4", "float8"]
_INTEGER_OPERATORS = {"+", "-", "*", "/", "&", "|", "#"}
_CALCULATIONS = {*_INTEGER_OPERATORS, "||", "^"}
is_fixed_interval = re.compile(r"[0-9]{1,6} (week|day|hour|minute|second)s?").fullmatch
UNKNOWN_FORM = (
    "has a form that Electric does not run, or may run differently",
    "keep its result in a column, and compare that",
)
AS_A_VALUE = (
    "uses the outcome of LIKE, ANY, ALL or a subquery as a value",
    "put these only under AND, OR and NOT",
)


@dataclass(unsafe_hash=True)
class Misread(Exception):
    cause: str  # a filter's follows the word "it"
    remedy: str = ""
    name: str = "unknown_form"  # or that of the pass, which need not give it

    @property
    def message(self) -> str:
        return f"{self.cause}; {self.remedy}" if self.remedy else self.cause


class Operand(NamedTuple):
    """A column, or any other value."""

    type: str  # of its elements, for an array
    name: str = "a value"
    is_array: bool = False
    is_nullable: bool = False
    is_constant: bool = False
    literal: str | None = None
    parameter: int = 0  # the n of $n
    length: int | None = None  # of a char(n) column
    is_domain: bool = False  # over `type`
    is_long: bool = False  # a number that a float cannot hold
    collation: str | None = None  # unless it is the database's
    sorts_by_bytes: bool = True
    equals_by_bytes: bool = True
    is_always_read: bool = True  # it holds no value that Electric fails on, such as infinity
    may_fail: bool = False  # for some values of a column
    is_generated: bool = False  # and left out of the changes that Electric gets


OUTCOME = Operand("bool", is_nullable=True)  # of a test
INEXACT = Operand("inexact")  # of arithmetic that Electric may do differently


def merged(operands: Sequence[Operand]) -> Operand:
    """What is true of a value that may be any of these."""
    typed = [one for one in operands if one.type != UNTYPED] or operands
    first = max(typed, key=lambda one: _WIDER.index(one.type) if one.type in _WIDER else 0)
    is_fraction = first.type == "numeric"
    return Operand(
        first.type,
        next((one.name for one in operands if not one.is_constant), first.name),
        is_array=first.is_array,
        is_nullable=any(one.is_nullable for one in operands),
        is_constant=all(one.is_constant for one in operands),
        is_long=any(one.is_long or (is_fraction and one.type == "int8") for one in operands),
        sorts_by_bytes=all(one.sorts_by_bytes for one in operands),
        equals_by_bytes=all(one.equals_by_bytes for one in operands),
    )


def parts_of(value: Node) -> Sequence[Node]:
    """The values that it is made from. A test has none."""
    kind, operation = kind_of(value), value.a_expr
    if kind in ("coalesce_expr", "min_max_expr", "func_call"):
        return list(getattr(value, kind).args)
    if name_of(operation.name) in _CALCULATIONS:
        return [side for side in (operation.lexpr, operation.rexpr) if kind_of(side)]
    return [value.type_cast.arg] if kind == "type_cast" else list(value.a_array_expr.elements)


def type_of(value: Node, parts: Sequence[Operand], columns: Mapping[str, Operand]) -> Operand:
    """Raises Misread for a form that is not known here."""
    has_array = any(one.is_array for one in parts)
    whole = merged(parts) if parts else Operand(UNTYPED, is_constant=True)
    match kind_of(value):
        case "column_ref":
            if (name := column_name(value)) in columns:
                return columns[name]
            raise Misread(f"names {name}, which Electric looks for only as a column of this table")
        case "param_ref":
            return whole._replace(parameter=value.param_ref.number)
        case "a_const":
            return _constant(value.a_const)
        case "type_cast":
            return _cast(parts[0], value.type_cast.type_name)
        case "a_array_expr":
            literal = "".join(part.literal or "" for part in parts)
            kind = "text" if whole.type == UNTYPED else whole.type
            return whole._replace(type=kind, is_array=True, literal=literal)
        case "coalesce_expr" | "min_max_expr" if not has_array:
            return whole._replace(is_nullable=all(one.is_nullable for one in parts))
        case "func_call":
            return whole._replace(type="text", is_nullable=False)
        case "a_expr" if parts:
            if value.a_expr.kind == pg.AEXPR_OP and not has_array:
                return _calculation(name_of(value.a_expr.name), parts)
        case "a_expr" | "bool_expr" | "null_test" | "boolean_test" | "sub_link":
            return OUTCOME
    raise Misread(*UNKNOWN_FORM)


def _calculation(operator: str, operands: Sequence[Operand]) -> Operand:
    first, last, whole = operands[0], operands[-1], merged(operands)
    types = {one.type for one in operands}
    if operator == "||":
        return whole._replace(type="text")
    if operator in _INTEGER_OPERATORS and types - {UNTYPED} <= INTEGERS and types & INTEGERS:
        # Electric works out both sides of an OR, so a test for zero guards no division.
        is_divisor = re.fullmatch(r"[1-9][0-9]*", last.literal or "")
        is_safe = operator in ("&", "|", "#") or (operator == "/" and is_divisor)  # or overflows
        return whole._replace(may_fail=not is_safe)
    if operator not in ("+", "-") or first.type not in MOMENTS:
        return INEXACT
    if first.type == "date" and last.type in INTEGERS:
        return whole._replace(type="date", may_fail=not last.is_constant)
    if last.type == "interval" and is_fixed_interval(last.literal or ""):
        return whole._replace(type=first.type.replace("date", "timestamp"))
    return INEXACT


def _constant(constant: pg.A_Const) -> Operand:
    match constant.WhichOneof("val"):
        case "ival":
            return Operand("int4", is_constant=True, literal=str(constant.ival.ival))
        case "fval":
            text = constant.fval.fval
            return Operand("numeric", is_constant=True, literal=text, is_long=is_long(text))
        case "boolval":
            return Operand("bool", is_constant=True)
        case "sval":
            return Operand(UNTYPED, is_constant=True, literal=constant.sval.sval)
    return Operand(UNTYPED, is_constant=True, is_nullable=True)


def is_long(number: str) -> bool:
    return "e" in number.lower() or sum(map(str.isdigit, number)) > FLOAT_DIGITS


def _cast(value: Operand, to: pg.TypeName) -> Operand:
    target = name_of(to.names)
    result = value._replace(type=target, is_array=bool(to.array_bounds))
    if value.type == UNTYPED:
        may_be_long = target == "numeric" and (value.literal is None or is_long(value.literal))
        return result._replace(is_long=may_be_long)
    # Text that was another type sorts as the database's own does, which may not be by bytes.
    sorts_by_bytes = value.sorts_by_bytes and (target not in TEXTS or value.type in TEXTS)
    may_fail = value.type in TEXTS and target not in TEXTS
    return result._replace(sorts_by_bytes=sorts_by_bytes, may_fail=may_fail)


def check_array_literal(array: Operand) -> None:
    if array.type == UNTYPED and not array.is_array and array.literal is not None:
        elements = array_elements(array.literal)
        if elements is None or None in elements or "\\" in array.literal:
            raise Misread(
                "has a list with NULL, a \\ or another list in it, which Electric misreads",
                "pass a plain list as a parameter",
            )


def check_array_type(array: Operand) -> None:
    if array.type not in IN_ARRAYS:
        raise Misread(
            f"compares an array of {array.type}, which Electric does not do as PostgreSQL does",
            "use an array of integers, text, UUIDs or dates",
        )
