"""`IN (SELECT ...)`, which Electric follows as a shape of its own."""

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
from authz.electric.patterns import pattern_of
from authz.electric.polarity import WHOLE_FILTER, Polarity, guarded_columns, tests_in
from authz.electric.printing import filled, joined_by, outline
from authz.electric.sql import BadSql, Node, column_name, find_all, kind_of, name_of, walk

MAX_DEPTH = 2  # of subqueries inside each other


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


def float_lookup(comparison: sites.TypedComparison) -> None:
    """Among a subquery's values, Electric takes the floats 0 and -0 to differ."""
    floats = [one.name for one in comparison.operands if one.type in FLOATS]
    if comparison.is_lookup and floats:
        raise Misread(
            f"looks up {floats[0]} in a subquery, where Electric takes 0 and -0 to differ",
            "use an integer, text or a UUID",
        )


# In a subquery's own filter, fewer rows are no safer. If Electric does not match a membership's
# row, it never sees that membership end.


def like_in_subquery(test: sites.TypedTest) -> None:
    """Under `LIKE` or `ILIKE` in a subquery, Electric loses a row whose text has a line break."""
    if test.clause.depth and pattern_of(test.node):
        raise Misread(
            "has LIKE in a subquery, where Electric loses track of text with a line break",
            "compare with =, or keep the outcome in a boolean column",
        )


def inexact_key(test: sites.TypedTest) -> None:
    """Under `=` in a subquery, Electric loses a fraction or a time that is spelled otherwise."""
    operations = find_all(test.node, pg.A_Expr, skip="subselect")
    is_equality = any(name_of(one.name) == "=" for one in operations)
    if test.clause.depth and is_equality and any(one.type in INEXACT_KEYS for one in _values(test)):
        raise Misread(
            "has = on a fraction or a time in a subquery, and Electric's index takes 1 and 1.0 to"
            " differ",
            "use BETWEEN",
        )


def failing_value(test: sites.TypedTest) -> None:
    """In a subquery, Electric loses a row on which a cast, a division or a date's `+` fails."""
    if test.clause.depth and any(one.may_fail and not one.is_constant for one in _values(test)):
        raise Misread(
            "casts text, divides or moves a date in a subquery, and Electric loses track of a row"
            " on which that fails",
            "keep the result in a column",
        )


def _values(test: sites.TypedTest) -> list[Operand]:
    return [
        test.clause.read(part)
        for part in find_all(test.node, pg.Node, skip="subselect")
        if name_of(part.a_expr.name) in ("+", "-", "/")
        or kind_of(part) in ("column_ref", "type_cast", "a_const")
    ]


def unreadable_value(test: sites.TypedTest) -> None:
    """A subquery loses a row with `infinity`, `NaN`, an odd array, an enum, a domain or JSON."""
    is_null_test = test.node.null_test.nulltesttype == pg.IS_NULL  # and null is always read
    if test.clause.depth and not (is_null_test and test.node in terms_of(test.clause.condition)):
        _check_always_read(test.node, test.clause)


def unreadable_selection(lookup: sites.TypedLookup) -> None:
    """A subquery loses a row whose selected column has a value that Electric cannot read."""
    for target in lookup.subquery.link.subselect.select_stmt.target_list:
        _check_always_read(target, lookup.inner)


def _check_always_read(node: Node, clause: sites.TypedClause) -> None:
    cast = [one.arg.column_ref for one in find_all(node, pg.TypeCast, skip="subselect")]
    for reference in find_all(node, pg.ColumnRef, skip="subselect"):
        column = clause.read(Node(column_ref=reference))
        if not (column.is_always_read or (column.type == "enum" and reference in cast)):
            raise Misread(
                f"reads {column.name} in a subquery, and Electric loses track of a row with a "
                "value that it cannot read",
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
    return "write an enum as column::text, and use no domain, JSON or other unusual type there"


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
