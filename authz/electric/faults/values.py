"""Plain values: how Electric prints them, works them out and compares them."""

import re

from authz.electric.faults.sites import FilterSite, TypedComparison, TypedValue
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
    is_long,
    merged,
)
from authz.electric.patterns import pattern_of
from authz.electric.printing import keep_brackets
from authz.electric.sql import kind_of, name_of

_PRINTED_ALIKE = {*INTEGERS, *TEXTS, "uuid", "enum", "date"}
_KNOWN_TYPES = {*IN_ARRAYS, *INEXACT_KEYS, "bpchar"}
_ORDERINGS = {"<", ">", "<=", ">="}
_STRICT = {"<", ">", "<>"}  # the opposites of >=, <= and =
_ODD_TIME = re.compile(r"\.[0-9]{7}|[AP]M\s*$", re.IGNORECASE).search


def lost_brackets(whole: FilterSite) -> None:
    """Electric prints one test inside another without its brackets."""
    keep_brackets(whole.condition)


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
    if kind_of(value.node) == "func_call" and not (name == "concat" and value.parts):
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


def _types(comparison: TypedComparison) -> set[str]:
    return {one.type for one in comparison.operands}


def _name(comparison: TypedComparison) -> str:
    return merged(comparison.operands).name


def _is_unsafe(comparison: TypedComparison, *, as_equal: bool) -> bool:
    """Whether it does harm to take two values for equal, or else for different."""
    outcome = as_equal != (comparison.operator in _STRICT)
    return comparison.polarity is None or comparison.polarity.unsafe_outcome == outcome


def _needs_equivalents(comparison: TypedComparison) -> bool:
    """Whether it does harm to miss that two spellings of a text are equal."""
    return comparison.operator in _ORDERINGS or _is_unsafe(comparison, as_equal=False)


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


def _loses_digits(comparison: TypedComparison) -> bool:
    """Rounding can make two numbers equal, but cannot turn their order around."""
    types = _types(comparison)
    if "float8" in types:  # PostgreSQL then rounds as Electric does, which leaves integers whole
        return "int8" in types
    has_long = "numeric" in types and any(
        one.is_long or (one.type == UNTYPED and is_long(one.literal or ""))
        for one in comparison.operands
    )
    return has_long and (_is_unsafe(comparison, as_equal=True) or "int8" in types)


def odd_time(comparison: TypedComparison) -> None:
    """Electric misreads a time with `AM`, `PM` or more than six decimals."""
    is_time = merged(comparison.operands).type.startswith("time")
    if is_time and any(_ODD_TIME(one.literal or "") for one in comparison.operands):
        raise Misread("has a time that Electric misreads", "use 24 hours, and six decimals at most")


def char_padding(comparison: TypedComparison) -> None:
    """Electric counts the padding of a `char(n)`, which is safe only under a plain `=`."""
    types = _types(comparison)
    if "bpchar" in types and (_needs_equivalents(comparison) or types & TEXTS):
        raise Misread(
            f"compares {_name(comparison)}, whose padding Electric counts",
            "make it text or varchar",
        )


def ignored_collation(comparison: TypedComparison) -> None:
    """Electric ignores a nondeterministic collation, which is safe only under a plain `=`."""
    whole = merged(comparison.operands)
    if not whole.equals_by_bytes and _needs_equivalents(comparison):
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
