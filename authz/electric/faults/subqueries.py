"""`IN (SELECT ...)`, which Electric follows as a shape of its own."""

from collections.abc import Sequence

from postgast import pg_query_pb2 as pg

from authz.electric.faults import sites
from authz.electric.filters import has_subquery, never_null, tables_in, terms_of
from authz.electric.operands import (
    AS_A_VALUE,
    FLOATS,
    INEXACT_KEYS,
    MOMENTS,
    UNKNOWN_FORM,
    Misread,
    Operand,
)
from authz.electric.polarity import WHOLE_FILTER, Polarity, guarded_columns, tests_in
from authz.electric.printing import filled, joined_by, outline
from authz.electric.schema import is_never_read
from authz.electric.sql import BadSql, Node, column_name, find_all, kind_of, name_of, walk

MAX_DEPTH = 2  # of subqueries inside each other
_READABLE = {
    "date": "'0001-01-01' AND '9999-12-31'",
    "timestamp": "'0001-01-01 00:00:00' AND '9999-12-31 23:59:59.999999'",
    "timestamptz": "'0001-01-01 00:00:00Z' AND '9999-12-31 23:59:59.999999Z'",
    "time": "'00:00:00' AND '23:59:59.999999'",
    **dict.fromkeys(("numeric", *FLOATS), "-1.0e308 AND 1.0e308"),
}


def dropped_clauses(test: sites.WrittenTest) -> None:
    """Electric drops a subquery's `LIMIT`, `ONLY` and renamed columns."""
    select = test.node.sub_link.subselect.select_stmt
    tables = [item.range_var for item in select.from_clause if item.HasField("range_var")]
    if select.HasField("limit_count") or any(not t.inh or t.alias.colnames for t in tables):
        raise BadSql("has LIMIT, ONLY or renamed columns in a subquery, which Electric drops")


def column_order(test: sites.TestSite) -> None:
    """Electric selects a subquery's columns in the order of their names, whatever was written."""
    link = test.node.sub_link
    tested, selected = link.testexpr.row_expr.args, link.subselect.select_stmt.target_list
    if tested and len(tested) == len(selected):
        names = [column_name(target.res_target.val) for target in selected]
        order = sorted(range(len(names)), key=names.__getitem__)
        for items in (tested, selected):
            copies = pg.List(items=[items[index] for index in order]).items
            del items[:]
            items.extend(copies)


def null_matches_null(test: sites.TestSite) -> None:
    """Electric takes a null to be `IN` a subquery that has one."""
    if kind_of(test.node) != "sub_link" or not test.polarity.outcome:
        return
    select = test.node.sub_link.subselect.select_stmt
    terms = terms_of(select.where_clause) if select.HasField("where_clause") else []
    tested = never_null(terms)
    for column in (target.res_target.val for target in select.target_list):
        if kind_of(column) == "column_ref" and column_name(column) not in tested:
            terms.append(filled("selected IS NOT NULL", selected=column))
    if terms:
        select.where_clause.CopyFrom(joined_by(pg.AND_EXPR, terms))


def two_subqueries(clause: sites.TypedClause) -> None:
    """Electric updates two different subqueries in turn, and sends rows that fit no state."""
    if _needs_two(clause.condition, WHOLE_FILTER):
        raise Misread(
            "needs two subqueries to hold at once, and Electric applies a transaction to one and "
            "then to the other",
            "make one of them a fact",
        )


def _needs_two(condition: Node, polarity: Polarity) -> bool:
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
    return any(_needs_two(term, inner) for term in terms)


def subquery_as_value(subquery: sites.SubquerySite) -> None:
    """Electric follows a subquery under `AND`, `OR` and `NOT`, but not under `IS TRUE`."""
    tests = find_all(subquery.clause.condition, pg.BooleanTest, skip="subselect")
    if any(subquery.link in walk(test) for test in tests):
        raise Misread(*AS_A_VALUE)


def subquery_form(subquery: sites.SubquerySite) -> None:
    """Electric runs only the form `IN (SELECT … FROM one_table)`."""
    link, sources = subquery.link, subquery.link.subselect.select_stmt.from_clause
    is_in = link.sub_link_type == pg.ANY_SUBLINK and not link.oper_name
    if not is_in or len(sources) != 1 or not tables_in(sources[0]):
        raise Misread(*UNKNOWN_FORM)


def nested_subqueries(subquery: sites.SubquerySite) -> None:
    """Electric updates nested subqueries in turn, and sends rows of a state that never was."""
    is_deepest = subquery.clause.depth + 1 >= MAX_DEPTH
    has_another = has_subquery(subquery.link.subselect.select_stmt.where_clause)
    if has_another and (is_deepest or not subquery.polarity.outcome):
        raise Misread(
            "has subqueries three deep, or one inside a NOT IN, and Electric applies a "
            "transaction to each in turn",
            "make the innermost one a fact",
        )


def odd_lookup(comparison: sites.TypedComparison) -> None:
    """Electric spells a boolean, a fraction or a time in two ways, so a row outlasts its lookup."""
    odd = [one.name for one in comparison.operands if one.type in {"bool", *INEXACT_KEYS}]
    if comparison.is_lookup and odd:
        raise Misread(
            f"looks up {odd[0]} in a subquery, where Electric takes two spellings of it to differ",
            "use an integer, text, a date or a UUID",
        )


def unreadable_member(subquery: sites.TypedSelect) -> None:
    """Electric never sees a subquery's row go if it has `infinity` or `NaN`, so it is left out."""
    select = subquery.select
    if not subquery.polarity.lets_in:  # a row that is left out would then let others in
        return
    terms = terms_of(select.where_clause) if select.HasField("where_clause") else []
    read = [*(term for term in terms if not _is_null_test(term)), *select.target_list]
    references = (one for part in read for one in find_all(part, pg.ColumnRef, skip="subselect"))
    guards = []
    for name, reference in {name_of(one.fields): one for one in references}.items():
        column = subquery.columns.get(name)
        if column and column.type in _READABLE and not (column.is_always_read or column.is_array):
            guard = f"value BETWEEN {_READABLE[column.type]} IS NOT FALSE"
            guards.append(filled(guard, value=Node(column_ref=reference)))
    if guards:
        select.where_clause.CopyFrom(joined_by(pg.AND_EXPR, [*terms, *guards]))


def _is_null_test(term: Node) -> bool:
    """As a term of its own, it is false for a value that Electric cannot read, as it should be."""
    is_of_a_column = kind_of(term.null_test.arg) == "column_ref"
    return is_of_a_column and term.null_test.nulltesttype == pg.IS_NULL


def unreadable_type(test: sites.TypedTest) -> None:
    """Electric loses a row with any value in a column of JSON, `inet`, a domain or the like."""
    is_spared = not test.clause.has_subquery and _only_wants_null(test)
    for column in () if is_spared else _columns_in(test.node, test.clause):
        if is_never_read(column):
            raise Misread(
                f"reads {column.name}, of a type that Electric cannot read, so it misses changes",
                "keep what the filter needs in a column of a plain type",
            )


def unreadable_value(test: sites.TypedTest) -> None:
    """Under `NOT IN`, a subquery's row with `infinity`, `NaN` or an odd array keeps nothing out."""
    if not (test.clause.polarity.lets_in or _only_wants_null(test)):
        _check_always_read(_columns_in(test.node, test.clause))


def unreadable_selection(lookup: sites.TypedLookup) -> None:
    """The same holds for the column that a subquery under `NOT IN` selects."""
    if not lookup.inner.polarity.lets_in:
        _check_always_read(lookup.selected)


def _only_wants_null(test: sites.TypedTest) -> bool:
    return _is_null_test(test.node) and test.node in terms_of(test.clause.condition)


def _columns_in(node: Node, clause: sites.TypedClause) -> list[Operand]:
    references = find_all(node, pg.ColumnRef, skip="subselect")
    return [clause.read(Node(column_ref=reference)) for reference in references]


def _check_always_read(columns: Sequence[Operand]) -> None:
    for column in columns:
        if not (column.is_always_read or column.type == "enum" or is_never_read(column)):
            raise Misread(
                f"reads {column.name} under NOT IN, and Electric overlooks a row with a value "
                "that it cannot read",
                _to_keep_readable(column),
            )


def _to_keep_readable(column: Operand) -> str:
    name = column.name
    if column.is_array:
        return f"add CHECK (array_ndims({name}) = 1 AND array_lower({name}, 1) = 1) to its table"
    if column.type in MOMENTS:
        return f"add CHECK ({name} BETWEEN '0001-01-02' AND '9999-12-30') to its table"
    if column.type in ("numeric", *FLOATS):
        return f"add CHECK ({name} BETWEEN -1e15 AND 1e15) to its table"
    return "make the subquery a fact"


def not_in_null(lookup: sites.TypedLookup) -> None:
    """Under `NOT IN (SELECT …)`, Electric takes a null on either side to differ from all."""
    link, polarity, clause = lookup.subquery
    tested = {one.name for one in lookup.tested if one.is_nullable}
    selected = {one.name for one in lookup.selected if one.is_nullable}
    nullable = tested - guarded_columns(clause.condition, link)
    nullable |= selected - never_null(terms_of(lookup.inner.condition))
    if polarity == WHOLE_FILTER.negated and nullable:
        tests = " and ".join(f"AND {name} IS NOT NULL" for name in sorted(nullable))
        raise Misread(
            "has NOT IN a subquery, and Electric takes a null to differ from all", f"add {tests}"
        )
