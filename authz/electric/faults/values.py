"""Plain values: how Electric prints them, works them out and compares them."""

import re
from collections.abc import Sequence

from postgast import pg_query_pb2 as pg

from authz.electric.faults.sites import FilterSite, TestSite, TypedComparison, TypedValue
from authz.electric.filters import is_any_or_all
from authz.electric.literals import ODD_NUMBER, is_plain_fraction
from authz.electric.operands import (
    AS_A_VALUE,
    FLOAT_DIGITS,
    IN_ARRAYS,
    INEXACT,
    INEXACT_KEYS,
    INTEGERS,
    TEXTS,
    UNTYPED,
    Misread,
    Operand,
    check_array_literal,
    check_array_type,
    is_fixed_interval,
    is_long,
    merged,
)
from authz.electric.patterns import pattern_of
from authz.electric.printing import filled, keep_brackets, text_constant
from authz.electric.sql import find_all, kind_of, name_of

_PRINTED_ALIKE = {*INTEGERS, *TEXTS, "uuid", "enum", "date"}
_KNOWN_TYPES = {*IN_ARRAYS, *INEXACT_KEYS, "bpchar", "enum"}
_ORDERINGS = {"<", ">", "<=", ">="}
_STRICT = {"<", ">", "<>"}  # the opposites of >=, <= and =
_PLAIN_TIME = "use 24 hours, and six decimals at most"
_ODD_TIME = re.compile(r"\.[0-9]{7}|[AP]M|epoch", re.IGNORECASE).search


def lost_brackets(whole: FilterSite) -> None:
    """Electric prints one test inside another without its brackets."""
    keep_brackets(whole.condition)


def added_interval(test: TestSite) -> None:
    """Electric fails to add an interval to a `timestamptz`, but can subtract its opposite."""
    for one in reversed(find_all(test.node, pg.Node, skip="subselect")):
        cast = one.a_expr.rexpr.type_cast
        span = cast.arg.a_const.sval.sval
        is_interval = name_of(cast.type_name.names) == "interval" and not cast.type_name.typmods
        is_sum = name_of(one.a_expr.name) == "+" and one.a_expr.HasField("lexpr")
        if is_sum and is_interval and is_fixed_interval(span):
            parts = {"moment": one.a_expr.lexpr, "opposite": text_constant(f"-{span}")}
            one.CopyFrom(filled("moment - opposite::interval", **parts))


def outcome_as_value(value: TypedValue) -> None:
    """`LIKE`, `ANY` and subqueries cannot be corrected inside a comparison or `COALESCE`."""
    node = value.node
    if pattern_of(node) or is_any_or_all(node.a_expr) or kind_of(node) == "sub_link":
        raise Misread(*AS_A_VALUE)


def generated_column(value: TypedValue) -> None:
    """Before PostgreSQL 18, a generated column is null in the changes that Electric gets."""
    if value.result.is_generated:
        raise Misread(
            f"reads {value.result.name}, a generated column, which is null to Electric before "
            "PostgreSQL 18",
            "fill an ordinary column by a trigger",
        )


def odd_number(value: TypedValue) -> None:
    """Electric answers 500 for a bare number that is neither of 32 bits nor a plain fraction."""
    constant = value.node.a_const
    if constant.HasField("fval") and not is_plain_fraction(constant.fval.fval):
        raise Misread(*ODD_NUMBER)


def cast_length(value: TypedValue) -> None:
    """Electric ignores the length or precision of a cast."""
    if value.node.type_cast.type_name.typmods:
        raise Misread("casts to a length or a precision, which Electric ignores", "leave that out")


def array_value(value: TypedValue) -> None:
    """Electric misreads an array that is built or cast from anything but plain constants."""
    if kind_of(value.node) == "a_array_expr":
        if any(one.is_array or one.is_nullable or not one.is_constant for one in value.parts):
            raise Misread("has NULL, a column or an array in an ARRAY", "compare each by itself")
    elif value.node.type_cast.type_name.array_bounds:
        check_array_literal(value.parts[0])


def unlike_cast(value: TypedValue) -> None:
    """Most casts of a column differ in Electric, but not an enum, integer, UUID or date to text."""
    if kind_of(value.node) != "type_cast" or value.parts[0].type == UNTYPED:
        return
    source, target = value.parts[0], value.result.type
    is_alike = (
        source.type == target
        or {source.type, target} <= INTEGERS
        or (target in TEXTS and source.type in _PRINTED_ALIKE)
        or (source.type in TEXTS and target in (*INTEGERS, "uuid"))
        or (source.type, target) in (("bool", "int4"), ("date", "timestamp"))
    )
    if not is_alike or source.is_array != value.result.is_array:
        raise Misread(
            f"casts {source.name} from {source.type} to {target}, which Electric does differently",
            "compare it in its own type",
        )


def letter_case(value: TypedValue) -> None:
    """Electric's `lower` and `upper` follow other rules for some letters."""
    if (name := name_of(value.node.func_call.funcname)) in ("lower", "upper"):
        raise Misread(
            f"calls {name}, and Electric changes the case of some letters differently",
            "store the text in one case, and change a parameter's case in CEL",
        )


def unknown_function(value: TypedValue) -> None:
    """Of the functions, only `CONCAT` is known to run in Electric as it does in PostgreSQL."""
    name = name_of(value.node.func_call.funcname)
    is_known = name in ("concat", "lower", "upper") and value.parts  # `letter_case` has the others
    if kind_of(value.node) == "func_call" and not is_known:
        raise Misread(
            f"calls {name}(), which Electric does not run, or may run differently",
            "keep its result in a column, or work it out in params",
        )


def joined_non_text(value: TypedValue) -> None:
    """Electric joins only text as PostgreSQL does."""
    joins = kind_of(value.node) == "func_call" or name_of(value.node.a_expr.name) == "||"
    if joins and any(one.is_array or one.type not in {*TEXTS, UNTYPED} for one in value.parts):
        raise Misread(
            "joins a value that is not text or varchar", "cast it to text, or store it so"
        )


def inexact_arithmetic(value: TypedValue) -> None:
    """Electric rounds arithmetic with fractions, months or a column of intervals differently."""
    if value.result is INEXACT:
        raise Misread(
            "calculates with fractions, months or intervals, which Electric rounds differently",
            "keep the result in a column, or use integers",
        )


def failing_value(value: TypedValue) -> None:
    """If a cast of text or arithmetic fails on one row, of any tenant, the shape fails."""
    if value.result.may_fail and not value.result.is_constant:
        raise Misread(
            f"casts or calculates with {value.result.name}, which fails on some values, such as "
            "one that overflows",
            "compare it in its own type, or keep the result in a column",
        )


def _types(comparison: TypedComparison) -> set[str]:
    return {one.type for one in comparison.operands}


def _name(comparison: TypedComparison) -> str:
    return merged(comparison.operands).name


def _may_not_round(comparison: TypedComparison) -> bool:
    """Whether a row gets in if two values are taken for equal."""
    outcome = comparison.operator not in _STRICT
    return comparison.polarity is None or comparison.polarity.unsafe_outcome == outcome


def _parameters(comparison: TypedComparison) -> list[int]:
    return [one.parameter for one in comparison.operands if one.parameter]


def enum_comparison(comparison: TypedComparison) -> None:
    """Electric reads an enum only as text, which has another order, and no subquery selects."""
    if any(one.type == "enum" and not one.is_array for one in comparison.operands):
        raise Misread(
            f"orders or looks up the enum {_name(comparison)}, which Electric reads only as text",
            "list its labels with IN, or pass them to = ANY($1)",
        )


def unknown_type(comparison: TypedComparison) -> None:
    """Electric does not compare intervals, JSON and other unusual types as PostgreSQL does."""
    if unknown := _types(comparison) - _KNOWN_TYPES:
        raise Misread(
            f"compares {_name(comparison)} as {min(unknown)}, which Electric does not do as "
            "PostgreSQL does",
            "compare a column of a plainer type",
        )


def array_comparison(comparison: TypedComparison) -> None:
    r"""Electric compares arrays rightly only if they are flat, of a plain type, and have no `\`."""
    if not any(one.is_array for one in comparison.operands):
        return
    for one in comparison.operands:
        check_array_type(one)
        check_array_literal(one)
        if "\\" in (one.literal or ""):
            raise Misread(
                "compares an array with a \\, which Electric reads as two", "leave it out"
            )


def rounded_real(comparison: TypedComparison) -> None:
    """Electric rounds a `real` differently, which is safe only beside a small, round number."""
    if "float4" in _types(comparison) and not all(map(_suits_float4, comparison.operands)):
        raise Misread(
            f"compares {_name(comparison)} as real, which Electric rounds", "use double precision"
        )


def _suits_float4(operand: Operand) -> bool:
    is_small = re.fullmatch(r"-?[0-9]{1,4}(\.(0+|[27]?50*))?|-?[0-9]{1,6}", operand.literal or "")
    return bool(is_small) or (operand.type == "float4" and not operand.is_constant)


def inexact_number(comparison: TypedComparison) -> None:
    """Electric compares floats, too short for a `numeric` of over 15 digits or of no precision."""
    if _loses_digits(comparison):
        raise Misread(
            f"compares {_name(comparison)} as a float, as Electric does all fractions, so numbers "
            f"of over {FLOAT_DIGITS} digits can match their neighbours",
            f"use bigint, text, or a precision of {FLOAT_DIGITS} at most, as in "
            f"numeric({FLOAT_DIGITS}, 2)",
        )
    if "numeric" in _types(comparison) and "float8" not in _types(comparison):
        for number in _parameters(comparison):
            comparison.whole.deny_if(_too_long, number)


def _too_long(params: Sequence[str], number: int) -> str | None:
    numbers = re.findall("[0-9]+", params[number - 1].replace(".", ""))
    if any(len(digits.strip("0")) > FLOAT_DIGITS for digits in numbers):
        return f"Electric would round ${number}; give it {FLOAT_DIGITS} digits at most"
    return None


def _loses_digits(comparison: TypedComparison) -> bool:
    """Rounding can make two numbers equal, but cannot turn their order around."""
    types = _types(comparison)
    if "float8" in types:  # PostgreSQL then rounds as Electric does, which leaves integers whole
        return "int8" in types
    if sum(one.literal != "0" for one in comparison.operands) < 2:  # nothing else rounds to zero
        return False
    has_long = "numeric" in types and any(
        one.is_long or (one.type == UNTYPED and is_long(one.literal or ""))
        for one in comparison.operands
    )
    is_written_long = any(is_long(one.literal or "") for one in comparison.operands)
    return has_long and (_may_not_round(comparison) or is_written_long or "int8" in types)


def odd_time(comparison: TypedComparison) -> None:
    """Electric misreads a time with `AM`, `PM` or more than six decimals."""
    if not merged(comparison.operands).type.startswith("time"):
        return
    if any(_ODD_TIME(one.literal or "") for one in comparison.operands):
        raise Misread("has a time that Electric misreads", _PLAIN_TIME)
    for number in _parameters(comparison):
        comparison.whole.deny_if(_misread_time, number)


def _misread_time(params: Sequence[str], number: int) -> str | None:
    is_odd = _ODD_TIME(params[number - 1])
    return f"Electric would misread the time in ${number}; {_PLAIN_TIME}" if is_odd else None


def char_padding(comparison: TypedComparison) -> None:
    """Electric counts the padding of a `char(n)`, which can be corrected only for equality."""
    if "bpchar" not in _types(comparison):
        return
    length = next((one.length for one in comparison.operands if one.length), None)
    is_padded = length and all(_is_padded(one, length) for one in comparison.operands)
    if comparison.operator in _ORDERINGS or comparison.polarity is None or not is_padded:
        raise Misread(
            f"compares {_name(comparison)}, whose padding Electric counts",
            "make it text or varchar",
        )


def _is_padded(operand: Operand, length: int) -> bool:
    """`short_char` sees to a parameter."""
    if operand.type != UNTYPED:
        return operand.type == "bpchar" and operand.length == length
    if (text := operand.literal) is None:
        return bool(operand.parameter) or operand.is_nullable
    return text == text.rstrip(" ").ljust(length)


def ignored_collation(comparison: TypedComparison) -> None:
    """Electric ignores a nondeterministic collation."""
    whole = merged(comparison.operands)
    if not whole.equals_by_bytes:
        raise Misread(
            f"compares {whole.name}, whose collation Electric ignores",
            "give it a deterministic one",
        )


def text_order(comparison: TypedComparison) -> None:
    """Electric orders text by its bytes."""
    whole = merged(comparison.operands)
    orders_text = comparison.operator in _ORDERINGS and _types(comparison) <= {*TEXTS, UNTYPED}
    if orders_text and (whole.is_constant or not whole.sorts_by_bytes):
        raise Misread(
            f"orders {whole.name}, and Electric orders text by its bytes",
            'declare the column COLLATE "C"',
        )
