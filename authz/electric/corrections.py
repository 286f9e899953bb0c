"""A trusted filter, rewritten so that Electric lets in no row that PostgreSQL would keep out.

PostgreSQL runs a shape's filter for its first rows, and Electric runs it on each later change.
Each rewrite here means to PostgreSQL what the filter meant. They need no knowledge of the columns'
types; `misreadings` finds what is left, given those.
"""

from collections.abc import Sequence

from postgast import pg_query_pb2 as pg

from authz.base.cache import size_of
from authz.electric import beside_subqueries
from authz.electric.filters import (
    has_subquery,
    leading_parameter,
    parse_filter,
    placeholders_in,
    terms_of,
)
from authz.electric.literals import array_elements
from authz.electric.patterns import Like, like_in
from authz.electric.polarity import WHOLE_FILTER, Polarity, tests_in
from authz.electric.printing import condition_text, filled, joined_by, keep_brackets
from authz.electric.shape import Grant
from authz.electric.sql import BadSql, Node, kind_of, name_of, walk

# Electric's work to index a filter grows with the cube of this, and holds up every shape.
_MAX_INDEXED = 100
_SHORT_LIST = 50
_CONTAINS = ("@>", "<@")
# Always true to PostgreSQL. Electric's % stops at a line break, and its pattern may end before one.
_ONE_LINE = "text::text || '.' LIKE '%'"
_NOT_IN_ELECTRIC = "E'\\n\\n' LIKE '%'"


class Correction:
    def __init__(self, where: str, params: Sequence[str] = ()) -> None:
        """Raises BadSql. Without `params`, it is right for all but a few unusual values."""
        self._written = where
        self._params = list(params)  # and those that are added for such values
        self._is_in_subquery = False
        self._contained: list[int] = []  # the parameters beside @> and <@, at each use
        self._likes: list[tuple[Like, bool]] = []  # with the outcome to fear
        self._lists: set[int] = set()  # the parameters in ANY() and ALL()
        self._without_nulls: set[int] = set()  # those of them in which a null does harm
        self._elements: list[tuple[int, str]] = []  # with what each must not hold
        condition, written = parse_filter(where), Node()
        written.CopyFrom(condition)
        numbers = placeholders_in(condition)
        self._last_parameter = max(numbers, default=0)
        if 0 in numbers:
            raise BadSql("has $0; number its parameters from $1")
        self._has_subquery = has_subquery(condition)
        self._correct(condition, WHOLE_FILTER)
        keep_brackets(condition)
        if self._has_subquery:
            beside_subqueries.keep_left_brackets(condition)
        self.where = where if condition == written else condition_text(condition)

    def __sizeof__(self) -> int:
        """For caches. Each LIKE also holds two empty nodes, whose memory Python does not see."""
        return size_of(*vars(self).values()) + 1000 * len(self._likes)

    def check(self, params: Sequence[str]) -> None:
        """Raises ValueError for a value that Electric would misread, with no way around it."""
        if self._last_parameter > len(params):
            raise BadSql(f"has ${self._last_parameter}, and no parameter for it")
        for like, unsafe_outcome in self._likes:
            cause = not like.misreading((), unsafe_outcome) and like.misreading(
                params, unsafe_outcome
            )
            if cause and not (unsafe_outcome != like.is_negated and like.start(params)):
                raise ValueError(cause)
        for number, backslashes in self._elements:
            if backslashes in params[number - 1]:
                raise ValueError(f"Electric cannot look for the \\ of ${number} in an array")
        for number in self._lists:
            if _may_be_odd(text := params[number - 1]):
                elements = array_elements(text)
                if elements is None or (None in elements and number in self._without_nulls):
                    raise ValueError(f"${number} must be a flat list with no NULL")

    def applied_to(self, grant: Grant) -> Grant:
        where, params = self.where, grant.params
        if (self._lists or self._likes or self._contained or self._has_subquery) and (
            any("\\\\" in params[number - 1] for number in self._lists)
            or (self._has_subquery and "{}" in params)
            or any(like.misreading(params, unsafe_outcome) for like, unsafe_outcome in self._likes)
            or sum(params[number - 1].count(",") for number in self._contained) > _SHORT_LIST
        ):
            for_these = Correction(self._written, params)
            where, params = for_these.where, tuple(for_these._params)
        return grant if where == grant.where else grant._replace(corrected=(where, params))

    def _added(self, value: str) -> Node:
        self._params.append(value)
        return Node(param_ref=pg.ParamRef(number=len(self._params)))

    def _correct(self, condition: Node, polarity: Polarity) -> None:
        for test, its_polarity in list(tests_in(condition, polarity)):
            if like := like_in(test):
                self._like(test, like, its_polarity.unsafe_outcome)
            elif test.a_expr.kind in (pg.AEXPR_OP_ANY, pg.AEXPR_OP_ALL):
                self._any_or_all(test, its_polarity)
            elif kind_of(test) == "sub_link":
                self._subquery(test.sub_link, its_polarity)
            elif self._has_subquery and (plain := self._without_empty_list(test, its_polarity)):
                test.CopyFrom(plain)
            elif kind_of(test) == "a_expr":
                for array in (test.a_expr.lexpr, test.a_expr.rexpr):
                    self._note_elements(_uncast(array).a_array_expr.elements, its_polarity)
                if name_of(test.a_expr.name) in _CONTAINS:
                    self._contained += [p.number for p in walk(test) if isinstance(p, pg.ParamRef)]
        if has_subquery(condition):
            beside_subqueries.keep_casts(condition)
            beside_subqueries.keep_nulls(condition)
        _limit_indexing(condition, self._params)

    def _like(self, test: Node, like: Like, unsafe_outcome: bool) -> None:
        if any(isinstance(piece, int) for piece in like.pattern):
            self._likes.append((like._replace(text=Node(), whole_pattern=Node()), unsafe_outcome))
        fears_match = unsafe_outcome != like.is_negated
        is_misread = self._params and like.misreading(self._params, unsafe_outcome)
        if fears_match and is_misread and (start := like.start(self._params)):
            # To Electric, each _ of an ID such as a__b then stands only for itself.
            bounds = {"prefix": self._added(start), "past": self._added(_after(start) or start)}
            within = f"{_NOT_IN_ELECTRIC} OR (text >= prefix AND text < past)"
            return _only_if(test, unsafe_outcome, filled(within, text=like.text, **bounds))
        if fears_match and like.ends_open:
            return
        guard = filled(_ONE_LINE, text=like.text)
        if not fears_match and (prefix := like.prefix) and (after := _after(prefix)):
            # Electric orders text by its bytes, so this finds the prefix on any number of lines.
            outside = f"{_ONE_LINE} OR text < prefix OR text >= past"
            guard = filled(outside, text=like.text, prefix=_text(prefix), past=_text(after))
        _only_if(test, unsafe_outcome, guard)

    def _any_or_all(self, test: Node, polarity: Polarity) -> None:
        value, array = test.a_expr.lexpr, test.a_expr.rexpr
        is_any, operator = test.a_expr.kind == pg.AEXPR_OP_ANY, name_of(test.a_expr.name)
        if kind_of(_uncast(array)) == "param_ref":
            number = leading_parameter(array)
            self._lists.add(number)
            if not (is_any and operator == "=" and polarity.outcome):
                self._without_nulls.add(number)
            text = self._params[number - 1] if self._params else ""
            if text == "{}" and self._has_subquery:  # beside which Electric fails on an empty list
                test.CopyFrom(filled("false" if is_any else "true"))
            elif "\\\\" in text:  # Electric reads each \ in an array's text as two
                elements = [self._added(e) for e in array_elements(text) or () if e is not None]
                array.CopyFrom(Node(a_array_expr=pg.A_ArrayExpr(elements=elements)))
        elif is_membership(test.a_expr) and kind_of(_uncast(array)) == "column_ref":
            self._note_elements([value], polarity if is_any else polarity.negated)
            # Electric finds anything in a nested array, and takes a null to differ from all.
            operands = {"value": value, "elements": array}
            if polarity.lets_in and is_any and polarity.outcome:
                _only_if(test, True, filled("(value <> ALL(elements)) IS FALSE", **operands))
            elif polarity.lets_in and is_any:
                _only_if(test, False, filled("elements <@ elements", **operands))
            elif polarity.lets_in and polarity.outcome:
                absent = "NOT value = ANY(elements) AND elements <@ elements"
                test.CopyFrom(filled(absent, **operands))

    def _without_empty_list(self, test: Node, polarity: Polarity) -> Node | None:
        """An empty list overlaps no array and is inside each, but beside null the test is null."""
        sign, left, right = name_of(test.a_expr.name), test.a_expr.lexpr, test.a_expr.rexpr
        for given, column, sign_inside in ((right, left, "@>"), (left, right, "<@")):
            number = _uncast(given).param_ref.number
            if self._params[number - 1 : number] == ["{}"] and kind_of(column) == "column_ref":
                if sign == "&&":
                    return filled("false" if polarity.outcome else "items IS NULL", items=column)
                if sign == sign_inside:  # the operator stays, so that Electric still refuses JSON
                    plain = "items IS NOT NULL" if polarity.outcome else "true"
                    return filled(f"{plain} OR items @> items", items=column)
        return None

    def _note_elements(self, values: Sequence[Node], polarity: Polarity) -> None:
        """Electric reads each \\ in an array column as two."""
        backslashes = "\\\\" if polarity.unsafe_outcome and not self._is_in_subquery else "\\"
        self._elements += [(n, backslashes) for value in values for n in placeholders_in(value)]

    def _subquery(self, link: pg.SubLink, polarity: Polarity) -> None:
        select = link.subselect.select_stmt
        tables = [item.range_var for item in select.from_clause if item.HasField("range_var")]
        if select.HasField("limit_count") or any(not t.inh or t.alias.colnames for t in tables):
            raise BadSql("has LIMIT, ONLY or renamed columns in a subquery, which Electric drops")
        _sort_columns(link)
        if select.HasField("where_clause"):
            outside, self._is_in_subquery = self._is_in_subquery, True
            self._correct(
                select.where_clause, Polarity(outcome=True, lets_in=polarity.unsafe_outcome)
            )
            self._is_in_subquery = outside
        if polarity.outcome:  # Electric takes a null to be IN a list that has one
            terms = terms_of(select.where_clause) if select.HasField("where_clause") else []
            tested = never_null(terms)
            columns = [target.res_target.val for target in select.target_list]
            terms += [
                filled("selected IS NOT NULL", selected=column)
                for column in columns
                if kind_of(column) == "column_ref" and column_name(column) not in tested
            ]
            if terms:
                select.where_clause.CopyFrom(joined_by(pg.AND_EXPR, terms))


def is_membership(test: pg.A_Expr) -> bool:
    return (test.kind, name_of(test.name)) in ((pg.AEXPR_OP_ANY, "="), (pg.AEXPR_OP_ALL, "<>"))


def column_name(node: Node) -> str:
    return name_of(node.column_ref.fields)


def never_null(terms: Sequence[Node]) -> set[str]:
    """The columns of which one of these says IS NOT NULL."""
    tests = (term.null_test for term in terms if term.null_test.nulltesttype == pg.IS_NOT_NULL)
    return {column_name(test.arg) for test in tests}


def _uncast(node: Node) -> Node:
    return _uncast(node.type_cast.arg) if kind_of(node) == "type_cast" else node


def _may_be_odd(array: str) -> bool:
    return array.count("{") > 1 or "null" in array.lower() or "\\" in array


def _text(text: str) -> Node:
    return Node(a_const=pg.A_Const(sval=pg.String(sval=text)))


def _after(prefix: str) -> str | None:
    """The first text past all that start with this."""
    following = ord(prefix[-1]) + 1
    return prefix[:-1] + chr(following) if following < 0xD800 else None


def _only_if(test: Node, outcome: bool, guard: Node) -> None:
    """Lets the test have this outcome only where the guard is true."""
    if outcome:
        test.CopyFrom(joined_by(pg.AND_EXPR, [test, guard]))
    else:
        test.CopyFrom(joined_by(pg.OR_EXPR, [test, filled("NOT guard", guard=guard)]))


def _sort_columns(link: pg.SubLink) -> None:
    """Electric selects a subquery's columns in the order of their names, whatever was written."""
    tested, selected = link.testexpr.row_expr.args, link.subselect.select_stmt.target_list
    if len(tested) == len(selected):
        pairs = sorted(
            zip(tested, selected, strict=True), key=lambda pair: column_name(pair[1].res_target.val)
        )
        for items, ordered in zip((tested, selected), zip(*pairs, strict=True), strict=False):
            copies = pg.List(items=ordered).items
            del items[:]
            items.extend(copies)


def _limit_indexing(condition: Node, params: Sequence[str]) -> None:
    """Electric indexes nothing under IS TRUE. The first terms, a rule's own, stay outside it."""
    room, indexed, others = _MAX_INDEXED, [], []
    for term in terms_of(condition):
        size = _comparisons(term, params)
        if size <= room or has_subquery(term):
            room -= size
            indexed.append(term)
        else:
            others.append(term)
    if others:
        sealed = filled("test IS TRUE", test=joined_by(pg.AND_EXPR, others))
        condition.CopyFrom(joined_by(pg.AND_EXPR, [*indexed, sealed]))


def _comparisons(condition: Node, params: Sequence[str]) -> int:
    if kind_of(condition) == "bool_expr":
        return sum(_comparisons(part, params) for part in condition.bool_expr.args)
    if kind_of(condition) == "type_cast":  # which Electric looks through
        return _comparisons(condition.type_cast.arg, params)
    if name_of(condition.a_expr.name) in _CONTAINS:  # one for each element
        texts = [part.sval.sval for part in walk(condition) if isinstance(part, pg.A_Const)]
        uses = (part.number for part in walk(condition) if isinstance(part, pg.ParamRef))
        texts += [params[number - 1] if params else "" for number in uses]
        return sum(text.count(",") + 1 for text in texts)
    return len(condition.a_expr.rexpr.list.items) or 1
