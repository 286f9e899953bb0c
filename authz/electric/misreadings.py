"""Where Electric could let in a row that PostgreSQL keeps out, even after `corrections`.

A filter passes only in forms that are known to be read alike, or to err by giving less.
"""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

from postgast import pg_query_pb2 as pg

from authz.electric.corrections import is_membership, never_null
from authz.electric.filters import has_subquery, terms_of
from authz.electric.identifiers import Table
from authz.electric.literals import array_elements
from authz.electric.operands import (
    FLOAT_DIGITS,
    INTEGERS,
    TEXTS,
    UNKNOWN_FORM,
    UNTYPED,
    Misread,
    Operand,
    Reader,
    check_array_literal,
    is_long,
    merged,
)
from authz.electric.patterns import Like, like_in
from authz.electric.polarity import WHOLE_FILTER, Polarity, tests_in
from authz.electric.printing import outline
from authz.electric.sql import Node, kind_of, name_of, operands_of, walk

ColumnsOf = Callable[[Table], Mapping[str, Operand]]

_EQUALITIES = {"=", "<>", "&&", "@>", "<@"}
_STRICT = {"<", ">", "<>"}  # the opposites of >=, <= and =
_OPERATORS = {*_EQUALITIES, *_STRICT, "<=", ">="}
_BETWEEN = {pg.AEXPR_BETWEEN: "<=", pg.AEXPR_BETWEEN_SYM: "<="}
_BETWEEN |= {pg.AEXPR_NOT_BETWEEN: ">", pg.AEXPR_NOT_BETWEEN_SYM: ">"}
_IN_ARRAYS = {*INTEGERS, *TEXTS, "bool", "uuid", "date", "enum", UNTYPED}
_INEXACT_KEYS = {"numeric", "float4", "float8", "time", "timestamp", "timestamptz"}
_KNOWN_TYPES = {*_IN_ARRAYS, *_INEXACT_KEYS, "bpchar"}
_AS_A_VALUE = (
    "uses the outcome of LIKE, ANY, ALL or a subquery as a value; "
    "put these only under AND, OR and NOT"
)
_TWO_SUBQUERIES = (
    "needs two subqueries to hold at once, and Electric applies a transaction to one and then to "
    "the other; make one of them a fact"
)
_NESTED = (
    "has subqueries three deep, or one inside a NOT IN, and Electric applies a transaction to "
    "each in turn; make the innermost one a fact"
)
_ODD_TIME = re.compile(r"\.[0-9]{7}|[AP]M\s*$", re.IGNORECASE).search


def misreadings(condition: Node, table: Table, columns_of: ColumnsOf) -> Iterator[str]:
    """Each follows the word "it", and ends in a remedy."""
    yield from _Filter(condition, table, columns_of).misreadings(WHOLE_FILTER)


def tables_in(condition: Node) -> list[Table]:
    """Those that its subqueries read."""
    names = (part for part in walk(condition) if isinstance(part, pg.RangeVar))
    return [Table(name.schemaname or "public", name.relname) for name in names]


class _Filter:
    """A shape's filter, or a subquery's. A polarity of None means that no outcome may be wrong."""

    def __init__(
        self, condition: Node, table: Table, columns_of: ColumnsOf, is_subquery: bool = False
    ) -> None:
        self._condition, self._columns_of, self._is_subquery = condition, columns_of, is_subquery
        self._columns = columns_of(table)
        test, comparable = partial(self._test, polarity=None), partial(_compare, polarity=None)
        self.read = Reader(self._columns, test, comparable).read

    def misreadings(self, polarity: Polarity) -> Iterator[str]:
        if _needs_two_subqueries(self._condition, WHOLE_FILTER):
            yield _TWO_SUBQUERIES
        for test, its_polarity in tests_in(self._condition, polarity):
            try:
                if kind_of(test) == "sub_link":
                    yield from self._subquery(test.sub_link, its_polarity)
                else:
                    self._test(test, its_polarity)
                self._check_beside_subquery(test)
                if self._is_subquery:
                    self._check_exact(test)
            except Misread as misread:
                yield str(misread)

    def _check_beside_subquery(self, test: Node) -> None:
        parts = walk(test, skip="subselect")
        picks = any(isinstance(part, pg.CoalesceExpr | pg.MinMaxExpr) for part in parts)
        if picks and has_subquery(self._condition):
            raise Misread(
                "has COALESCE, GREATEST or LEAST beside a subquery, where Electric answers 500; "
                "test for null with IS NULL, or keep the result in a column"
            )

    def _test(self, test: Node, polarity: Polarity | None) -> None:
        kind, expression, operator = kind_of(test), test.a_expr, name_of(test.a_expr.name)
        is_of_list = expression.kind in (pg.AEXPR_OP_ANY, pg.AEXPR_OP_ALL)
        like = like_in(test)
        if like or is_of_list or kind == "sub_link":
            if polarity is None or kind == "sub_link":
                raise Misread(_AS_A_VALUE)
            return self._like(like, polarity) if like else self._any_or_all(expression, polarity)
        if kind == "a_expr":
            operator = _BETWEEN.get(expression.kind, operator)
            operator = "<>" if expression.kind == pg.AEXPR_DISTINCT else operator
            if operator not in _OPERATORS or expression.kind == pg.AEXPR_NULLIF:
                raise Misread(UNKNOWN_FORM)
            _compare(operator, [self.read(one) for one in operands_of(expression)], polarity)
        elif kind == "bool_expr":
            for part in test.bool_expr.args:
                self.read(part)
        else:
            self.read(getattr(test, kind).arg if kind in ("null_test", "boolean_test") else test)

    def _like(self, like: Like, polarity: Polarity) -> None:
        text, pattern = self.read(like.text), self.read(like.whole_pattern)
        if None in like.pattern or not pattern.is_constant or pattern.is_nullable:
            raise Misread("has a LIKE pattern that is not plain text; use literals and parameters")
        if cause := like.misreading((), polarity.unsafe_outcome):
            raise Misread(f"has a pattern that is misread: {cause}; use %, or compare with =")
        if text.type not in {*TEXTS, UNTYPED} or not text.equals_by_bytes:
            raise Misread(f"uses LIKE on {text.name}; make that plain text or varchar")
        if like.ignores_case and polarity.unsafe_outcome == like.is_negated:
            raise Misread(
                "keeps rows out by ILIKE, and Electric ignores the case of only A to Z; "
                "store the text in one case, and use LIKE"
            )

    def _any_or_all(self, test: pg.A_Expr, polarity: Polarity) -> None:
        value, array, operator = self.read(test.lexpr), self.read(test.rexpr), name_of(test.name)
        if operator not in _OPERATORS or value.is_array:
            raise Misread(UNKNOWN_FORM)
        if array.type == UNTYPED and not array.is_array:
            check_array_literal(array)
        if not array.is_constant:
            self._membership(test, value, polarity)
        # Over an empty list PostgreSQL has an answer even for a null, and Electric has none.
        is_all = test.kind == pg.AEXPR_OP_ALL
        is_column = kind_of(test.lexpr) == "column_ref"
        is_guarded = is_column and value.name in self._guarded(test)
        if (
            value.is_nullable
            and not is_guarded
            and not polarity.lets_in
            and polarity.outcome == is_all
        ):
            remedy = f"add AND {value.name} IS NOT NULL" if is_column else "wrap that in COALESCE"
            raise Misread(
                f"keeps rows out by ANY or ALL, which Electric gets wrong if {value.name} is null "
                f"and the list is empty; {remedy}"
            )
        if not array.is_constant and array.type not in _IN_ARRAYS:
            raise _unfit_array(array)
        elements = array_elements(array.literal or "") or [array.literal]
        listed = [array._replace(is_array=False, literal=element) for element in elements]
        _compare(operator, [value, *listed], polarity)

    def _membership(self, test: pg.A_Expr, value: Operand, polarity: Polarity) -> None:
        """`value = ANY(column)`, or its opposite."""
        is_plain = kind_of(test.rexpr) == "column_ref" and (polarity.lets_in or polarity.outcome)
        if not (is_membership(test) and is_plain):
            raise Misread(
                "has ANY or ALL over a column in a form that Electric gets wrong for nulls and "
                "nested arrays; use && or @>"
            )
        is_spelled = kind_of(test.lexpr.type_cast.arg) or kind_of(test.lexpr)
        if value.type in {*TEXTS, UNTYPED} and (
            is_spelled not in ("a_const", "param_ref") or "\\" in (value.literal or "")
        ):
            raise Misread(
                "looks in an array for text that may hold a \\, which Electric reads as two; "
                "look for a parameter, or use integers or UUIDs"
            )

    def _subquery(self, link: pg.SubLink, polarity: Polarity) -> Iterator[str]:
        select = link.subselect.select_stmt
        is_plain = link.sub_link_type == pg.ANY_SUBLINK and not link.oper_name
        tests = (
            p for p in walk(self._condition, skip="subselect") if isinstance(p, pg.BooleanTest)
        )
        if any(link in walk(test) for test in tests):
            raise Misread(_AS_A_VALUE)
        if not (is_plain and len(select.from_clause) == 1 and tables_in(select.from_clause[0])):
            raise Misread(UNKNOWN_FORM)
        if has_subquery(select.where_clause) and (self._is_subquery or not polarity.outcome):
            raise Misread(_NESTED)
        inner = _Filter(
            select.where_clause,
            tables_in(select.from_clause[0])[0],
            self._columns_of,
            is_subquery=True,
        )
        tested = [self.read(node) for node in link.testexpr.row_expr.args or [link.testexpr]]
        selected = [inner.read(target.res_target.val) for target in select.target_list]
        for pair in zip(tested, selected, strict=False):
            _compare("=", pair, polarity)
            if floats := [one.name for one in pair if one.type in ("float4", "float8")]:
                raise Misread(
                    f"looks up {floats[0]} in a subquery, where Electric takes 0 and -0 to differ; "
                    "use an integer, text or a UUID"
                )
        if select.HasField("where_clause"):
            # PostgreSQL finds its first rows. One that Electric would not find never leaves.
            yield from inner.misreadings(WHOLE_FILTER)
            yield from inner.misreadings(WHOLE_FILTER._replace(lets_in=False))
        for target in select.target_list:
            inner._check_always_read(target)
        if polarity == WHOLE_FILTER.negated:
            nullable = {one.name for one in tested if one.is_nullable} - self._guarded(link)
            nullable |= {one.name for one in selected if one.is_nullable} - inner._never_null()
            if nullable:
                raise Misread(
                    "has NOT IN a subquery, and Electric takes a null to differ from all; add "
                    + " and ".join(f"AND {name} IS NOT NULL" for name in sorted(nullable))
                )

    def _never_null(self) -> set[str]:
        return never_null(terms_of(self._condition))

    def _guarded(self, wanted: pg.SubLink | pg.A_Expr) -> set[str]:
        """The columns that are not null wherever this test's outcome counts."""
        guarded: set[str] = set()
        for part in walk(self._condition, skip="subselect"):
            if isinstance(part, pg.BoolExpr) and part.boolop == pg.AND_EXPR:
                tests = (test for term in part.args for test, _ in tests_in(term, WHOLE_FILTER))
                if any(wanted in (test.sub_link, test.a_expr) for test in tests):
                    guarded |= never_null(part.args)
        return guarded

    def _check_exact(self, test: Node) -> None:
        if like_in(test):
            raise Misread(
                "has LIKE in a subquery, where Electric loses track of text with a line break; "
                "compare with =, or keep the outcome in a boolean column"
            )
        parts = [part for part in walk(test, skip="subselect") if isinstance(part, pg.Node)]
        operands = [self.read(part) for part in parts if _is_value(part)]
        is_equality = any(name_of(part.a_expr.name) == "=" for part in parts)
        if is_equality and any(one.type in _INEXACT_KEYS for one in operands):
            raise Misread(
                "has = on a fraction or a time in a subquery, and Electric's index takes 1 and 1.0 "
                "to differ; use BETWEEN"
            )
        if any(one.may_fail and not one.is_constant for one in operands):
            raise Misread(
                "casts text, divides or moves a date in a subquery, and Electric loses track of a "
                "row on which that fails; keep the result in a column"
            )
        is_term = test in terms_of(self._condition)
        if not (is_term and test.null_test.nulltesttype == pg.IS_NULL):  # null is always read
            self._check_always_read(test)

    def _check_always_read(self, part: Node) -> None:
        parts = list(walk(part, skip="subselect"))
        cast = [p.arg.column_ref for p in parts if isinstance(p, pg.TypeCast)]
        for reference in (p for p in parts if isinstance(p, pg.ColumnRef)):
            column = self.read(Node(column_ref=reference))
            if not (column.is_always_read or (column.type == "enum" and reference in cast)):
                raise Misread(
                    f"reads {column.name} in a subquery, and Electric loses track of a row with a "
                    f"value that it cannot read; {_to_keep_readable(column)}"
                )


def _needs_two_subqueries(condition: Node, polarity: Polarity) -> bool:
    """Whether two are joined by AND, once each NOT has been moved inwards.

    The same one may stand twice under IN: Electric takes its old values out before it adds the new.
    """
    operator, terms = condition.bool_expr.boolop, condition.bool_expr.args
    if operator == (pg.AND_EXPR if polarity.outcome else pg.OR_EXPR):
        uses = {
            (tuple(outline(test.sub_link.subselect)), its_polarity.outcome)
            for test, its_polarity in tests_in(condition, polarity)
            if kind_of(test) == "sub_link"
        }
        is_one_under_in = [outcome for _, outcome in uses] == [True]
        if sum(map(has_subquery, terms)) > 1 and not is_one_under_in:
            return True
    inner = polarity.negated if operator == pg.NOT_EXPR else polarity
    return any(_needs_two_subqueries(term, inner) for term in terms)


def _is_value(part: Node) -> bool:
    is_calculation = name_of(part.a_expr.name) in ("+", "-", "/")
    return is_calculation or kind_of(part) in ("column_ref", "type_cast", "a_const")


def _to_keep_readable(column: Operand) -> str:
    name = column.name
    if column.is_array:
        return f"add CHECK (array_ndims({name}) = 1 AND array_lower({name}, 1) = 1) to its table"
    if column.type in ("date", "timestamp", "timestamptz"):
        return f"add CHECK ({name} BETWEEN '0001-01-02' AND '9999-12-30') to its table"
    if column.type in ("numeric", "float4", "float8"):
        return f"add CHECK ({name} BETWEEN -1e15 AND 1e15) to its table"
    return "write an enum as column::text, and use no domain, JSON or other unusual type there"


def _compare(operator: str, operands: Sequence[Operand], polarity: Polarity | None) -> None:
    whole, types = merged(operands), {one.type for one in operands}
    name, orders = whole.name, operator not in _EQUALITIES
    # Whether it does harm to take two values for equal, and to take them for different.
    fears_equal = polarity is None or polarity.unsafe_outcome != (operator in _STRICT)
    fears_different = polarity is None or not fears_equal
    if not types <= _KNOWN_TYPES:
        raise Misread(
            f"compares {name} as {min(types - _KNOWN_TYPES)}, which Electric does not do as "
            "PostgreSQL does; compare a column of a plainer type"
        )
    if any(one.is_array for one in operands):
        _compare_arrays(operands)
    if "float4" in types and not all(map(_suits_float4, operands)):
        raise Misread(f"compares {name} as real, which Electric rounds; use double precision")
    if _loses_digits(operands, fears_equal):
        raise Misread(
            f"compares {name} as a float, as Electric does all fractions, so numbers of over "
            f"{FLOAT_DIGITS} digits can match their neighbours; use bigint, text, or a precision "
            f"of {FLOAT_DIGITS} at most, as in numeric({FLOAT_DIGITS}, 2)"
        )
    if whole.type.startswith("time") and any(_ODD_TIME(one.literal or "") for one in operands):
        raise Misread("has a time that Electric misreads; use 24 hours, and six decimals at most")
    if "bpchar" in types and (orders or fears_different or types & TEXTS):
        raise Misread(f"compares {name}, whose padding Electric counts; make it text or varchar")
    if not whole.equals_by_bytes and (orders or fears_different):
        raise Misread(
            f"compares {name}, whose collation Electric ignores; give it a deterministic one"
        )
    is_text = types <= {*TEXTS, UNTYPED}
    if orders and is_text and (whole.is_constant or not whole.sorts_by_bytes):
        raise Misread(
            f'orders {name}, and Electric orders text by its bytes; declare the column COLLATE "C"'
        )


def _compare_arrays(operands: Sequence[Operand]) -> None:
    for one in operands:
        if one.type not in _IN_ARRAYS:
            raise _unfit_array(one)
        if one.type == UNTYPED and not one.is_array:
            check_array_literal(one)
        if "\\" in (one.literal or ""):
            raise Misread("compares an array with a \\, which Electric reads as two; leave it out")


def _unfit_array(array: Operand) -> Misread:
    return Misread(
        f"compares an array of {array.type}, which Electric does not do as PostgreSQL does; "
        "use an array of integers, text, UUIDs or dates"
    )


def _suits_float4(operand: Operand) -> bool:
    is_small = re.fullmatch(r"-?[0-9]{1,4}(\.(0+|[27]?50*))?|-?[0-9]{1,6}", operand.literal or "")
    return bool(is_small) or (operand.type == "float4" and not operand.is_constant)


def _loses_digits(operands: Sequence[Operand], fears_equal: bool) -> bool:
    """Rounding can make two numbers equal, but cannot turn their order around."""
    types = {one.type for one in operands}
    if "float8" in types:  # PostgreSQL then rounds as Electric does, which leaves integers whole
        return "int8" in types
    has_long = "numeric" in types and any(
        one.is_long or (one.type == UNTYPED and is_long(one.literal or "")) for one in operands
    )
    return has_long and (fears_equal or "int8" in types)
