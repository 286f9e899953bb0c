"""A table's SELECT policies, as one condition for one role.

SQL has three truth values, so `truth` is asked which one it wants. A value comes as cases, each
with the condition under which it holds: a claim is there or is null, and so is a subquery's row.
"""

import itertools
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

from postgast import pg_query_pb2 as pg

from authz.electric.sql import BadSql, Node, kind_of, name_of, parse_condition
from authz.rls import logic, values
from authz.rls.cases import Case, across, combined, first_not_null, holds, only
from authz.rls.catalog import Relation, name_in_sql
from authz.rls.claims import Claims
from authz.rls.logic import FALSE, TRUE, Condition, Exists, Gap, Not, Untranslatable, both, either
from authz.rls.scope import Argument, Denied, Scope, Source
from authz.rls.subqueries import lowered
from authz.rls.values import NEGATIONS, Constant, Value

_MAX_STEPS = 20_000
_PLAIN_SELECT = {"target_list", "from_clause", "where_clause", "limit_option", "op"}
_PLAIN_SELECT |= {"sort_clause", "limit_count"}
_BOOLEAN_TESTS = {
    pg.IS_TRUE: (True, True),
    pg.IS_NOT_TRUE: (True, False),
    pg.IS_FALSE: (False, True),
    pg.IS_NOT_FALSE: (False, False),
}
_parse = lru_cache(4096)(parse_condition)


@dataclass(frozen=True)
class Rows:
    """A SELECT's sources and their condition."""

    scope: Scope
    sources: tuple[Source, ...]
    where: Condition

    @property
    def tables(self) -> tuple[tuple[int, str], ...]:
        return tuple((source.number, source.table.sql) for source in self.sources)

    @property
    def exists(self) -> Condition:
        return Exists(self.tables, self.where) if self.sources else self.where

    @property
    def is_at_most_one(self) -> bool:
        parts, own = logic.conjuncts(self.where), {source.number for source in self.sources}
        pinned = [part.pins for part in parts if isinstance(part, logic.Test) and part.pins]
        for one, other in (part.columns for part in parts if isinstance(part, logic.Link)):
            pinned += [a for a, b in ((one, other), (other, one)) if b.source not in own]
        names = {(column.source, column.sql) for column in pinned}
        return self.where == FALSE or all(
            any({(s.number, name_in_sql(n)) for n in key} <= names for key in s.table.unique_keys)
            for s in self.sources
        )


class Translator:
    def __init__(self, claims: Claims) -> None:
        self._claims = claims
        self._numbers = itertools.count(1)
        self._steps = 0

    def source(self, table: Relation, alias: str, readable: list[str]) -> Source:
        return Source(next(self._numbers), alias, table, readable)

    def visible(self, source: Source, scope: Scope) -> Condition:
        """The rows that row-level security shows. Raises Denied."""
        table = source.table
        policies = scope.catalog.policies_for(scope.role, table)
        if policies is None:
            return TRUE
        if scope.fails_on_policies:
            raise Denied(f"reads {table.sql} with row_security off")
        if scope.entered.count((table, scope.role)) > 1:
            raise Denied("is recursive")
        # A policy may read columns that its caller cannot.
        own = replace(source, alias=table.name.name, readable=list(table.columns))
        entered = (*scope.entered, (table, scope.role))
        inside = Scope(scope.catalog, scope.role, scope.search_path, ((own,),), entered=entered)
        granted: list[Condition] = []
        limits: list[Condition] = []
        for policy in policies:
            try:
                condition = lowered(self.truth(_parse(policy.using), True, inside))
            except BadSql as error:
                condition = Gap(str(error))
            except Denied as error:
                raise Denied(error.args[0], policy.name) from None
            name = policy.name + f" of {table.sql}" * bool(scope.entered)
            (granted if policy.is_permissive else limits).append(_blamed(condition, name))
        return both(either(*granted), *limits)

    def truth(self, node: Node, wanted: bool, scope: Scope) -> Condition:
        """That the expression is true, or that it is false. Null is neither."""
        self._steps += 1
        try:
            if self._steps > _MAX_STEPS:
                raise Untranslatable("is too large")
            found = self._predicate(node, wanted, scope)
            if found is not None:
                return found
            goal = Constant(str(wanted).lower(), "bool")
            return holds(lambda value: values.compare("=", value, goal), self.cases(node, scope))
        except Untranslatable as error:
            return Gap(
                f"calls {scope.function.name}(), which {error}" if scope.function else str(error)
            )

    def _predicate(self, node: Node, wanted: bool, scope: Scope) -> Condition | None:
        """None for what is not an operator with a boolean result."""
        match kind_of(node):
            case "bool_expr" if node.bool_expr.boolop == pg.NOT_EXPR:
                return self.truth(node.bool_expr.args[0], not wanted, scope)
            case "bool_expr":
                join = both if (node.bool_expr.boolop == pg.AND_EXPR) == wanted else either
                return join(*(self.truth(part, wanted, scope) for part in node.bool_expr.args))
            case "null_test":
                is_null = (node.null_test.nulltesttype == pg.IS_NULL) == wanted
                cases = self.cases(node.null_test.arg, scope)
                return holds(lambda value: values.is_null(value, is_null), cases)
            case "boolean_test" if node.boolean_test.booltesttype in _BOOLEAN_TESTS:
                value, is_so = _BOOLEAN_TESTS[node.boolean_test.booltesttype]
                tested = self.truth(node.boolean_test.arg, value, scope)
                return tested if is_so == wanted else Not(tested)
            case "sub_link" if node.sub_link.sub_link_type == pg.EXISTS_SUBLINK:
                exists = self._exists(node.sub_link.subselect.select_stmt, scope)
                return exists if wanted else Not(exists)
            case "sub_link" if node.sub_link.sub_link_type == pg.ANY_SUBLINK:
                if name_of(node.sub_link.oper_name) not in ("", "="):
                    raise Untranslatable("compares with a subquery other than by IN")
                return self._member(node.sub_link.testexpr, node.sub_link.subselect, wanted, scope)
            case "a_expr" if name_of(node.a_expr.name) not in ("->", "->>", "#>>"):
                return self._operator(node.a_expr, wanted, scope)
        return None

    def _operator(self, expr: pg.A_Expr, wanted: bool, scope: Scope) -> Condition:
        sign = name_of(expr.name)
        if (sign not in NEGATIONS and sign != "?") or not expr.HasField("lexpr"):
            raise Untranslatable(f"uses the operator {sign}")
        if expr.kind in (pg.AEXPR_IN, pg.AEXPR_OP_ANY, pg.AEXPR_OP_ALL) and sign != "?":
            return self._against_list(expr, sign, wanted, scope)
        sides = self._sides(expr, scope)
        if expr.kind in (pg.AEXPR_DISTINCT, pg.AEXPR_NOT_DISTINCT):
            differs = (expr.kind == pg.AEXPR_DISTINCT) == wanted
            return holds(lambda a, b: _distinct(a, b, differs), *sides)
        if expr.kind != pg.AEXPR_OP:
            raise Untranslatable("uses NULLIF as a condition")
        if sign == "?":
            return holds(lambda a, b: self._claims.has_key(a, b, wanted), *sides)
        return holds(lambda a, b: values.compare(sign if wanted else NEGATIONS[sign], a, b), *sides)

    def _against_list(self, expr: pg.A_Expr, sign: str, wanted: bool, scope: Scope) -> Condition:
        is_any = expr.kind == pg.AEXPR_OP_ANY or (expr.kind == pg.AEXPR_IN and sign == "=")
        sign, is_any = (sign, is_any) if wanted else (NEGATIONS[sign], not is_any)
        array, to = expr.rexpr, ""
        if kind_of(array) == "type_cast":
            array, to = array.type_cast.arg, _type(array.type_cast.type_name, scope).lstrip("_")
        is_membership = (sign, is_any) in (("=", True), ("<>", False))
        if array.sub_link.sub_link_type == pg.ARRAY_SUBLINK and is_membership and not to:
            return self._member(expr.lexpr, array.sub_link.subselect, is_any, scope)
        left = self.cases(expr.lexpr, scope)
        if kind_of(array) in ("list", "a_array_expr"):
            items = [self.cases(n, scope) for n in array.list.items or array.a_array_expr.elements]
        elif re.fullmatch(r"\{(?!.*\bnull\b)[\w-]+(,[\w-]+)*\}", array.a_const.sval.sval, re.I):
            items = [only(Constant(text)) for text in array.a_const.sval.sval[1:-1].split(",")]
        elif (sign, is_any) == ("=", True):
            return holds(values.is_element, left, self.cases(expr.rexpr, scope))
        else:
            raise Untranslatable("tests that a value is not in an array")

        def test(one: Value) -> Condition:
            def compare(item: Value) -> Condition:
                return values.compare(sign, one, values.cast(item, to) if to else item)

            return (either if is_any else both)(*(holds(compare, item) for item in items))

        return holds(test, left)

    def _member(self, tested: Node, select: Node, wanted: bool, scope: Scope) -> Condition:
        def may_match(one: Value, other: Value) -> Condition:
            nulls = () if wanted else (values.is_null(one, True), values.is_null(other, True))
            return either(values.compare("=", one, other), *nulls)

        rows = self._each_row(select.select_stmt, scope)
        found = holds(may_match, self.cases(tested, scope), rows)
        return found if wanted else Not(found)

    def _rows(self, select: pg.SelectStmt, scope: Scope, may_limit: bool) -> Rows:
        clauses = {field.name for field, _ in select.ListFields()} - _PLAIN_SELECT
        if clauses == {"distinct_clause"} and not kind_of(select.distinct_clause[0]):
            clauses = set()
        limit = select.limit_count
        if clauses or (kind_of(limit) and not (may_limit and limit.a_const.ival.ival > 0)):
            raise Untranslatable("has a subquery with GROUP BY, LIMIT, UNION, WITH or the like")
        sources, tests, pending = [], [select.where_clause], list(select.from_clause)
        while pending:
            item = pending.pop(0)
            join, named = item.join_expr, item.range_var
            if join.jointype == pg.JOIN_INNER and not (
                join.using_clause or join.is_natural or join.HasField("alias")
            ):
                pending += [join.larg, join.rarg]
                tests.append(join.quals)
            elif named.inh and not named.alias.colnames:
                table = scope.table(named)
                readable = scope.catalog.readable(scope.role, table, by_name=bool(scope.function))
                if not readable:
                    raise Denied(f"reads {table.sql}, which {scope.role} may not")
                sources.append(self.source(table, named.alias.aliasname or named.relname, readable))
            else:
                raise Untranslatable("reads from more than tables and inner joins with ON")
        inner = scope.inside(*sources)
        for key in select.sort_clause:
            _check_is_plain(key.sort_by.node, inner)
        stated = [self.truth(test, True, inner) for test in tests if kind_of(test)]
        shown = [self.visible(source, scope) for source in sources]
        return Rows(inner, tuple(sources), both(*stated, *shown))

    def _exists(self, select: pg.SelectStmt, scope: Scope) -> Condition:
        rows = self._rows(select, scope, may_limit=True)
        for target in select.target_list:
            _check_is_plain(target.res_target.val, rows.scope)
        return rows.exists

    def _each_row(self, select: pg.SelectStmt, scope: Scope) -> list[Case]:
        rows = self._rows(select, scope, may_limit=False)
        return across(rows.tables, rows.where, self._each_value(_target(select), rows.scope))

    def _each_value(self, node: Node, scope: Scope) -> list[Case]:
        """As `cases`, where a function may give rows."""
        call = node.func_call
        if kind_of(node) == "type_cast":
            to = _type(node.type_cast.type_name, scope)
            return _cast(self._each_value(node.type_cast.arg, scope), to)
        function = scope.function_of(call) if call.funcname else None
        if re.fullmatch("jsonb?_array_elements_text", name_of(call.funcname)) and call.args:
            return combined(self._claims.elements, self.cases(call.args[0], scope))
        if function and function.returns_rows:
            return _cast(self._each_row(*scope.calling(function, call)), function.returns)
        return self.cases(node, scope)

    def _scalar(self, select: pg.SelectStmt, scope: Scope) -> list[Case]:
        rows = self._rows(select, scope, may_limit=True)
        if not rows.is_at_most_one:
            raise Untranslatable("takes one value from a subquery that may give several rows")
        found = across(rows.tables, rows.where, self.cases(_target(select), rows.scope))
        return found if rows.exists == TRUE else [*found, Case(Not(rows.exists), None)]

    def cases(self, node: Node, scope: Scope) -> list[Case]:
        """Exactly one of them holds."""
        match kind_of(node):
            case "a_const":
                return only(_constant(node.a_const))
            case "column_ref":
                found = scope.find(node.column_ref)
                return self._argument(found) if isinstance(found, Argument) else only(found)
            case "param_ref" if 0 < node.param_ref.number <= len(scope.arguments):
                return self._argument(scope.arguments[node.param_ref.number - 1])
            case "type_cast":
                to = _type(node.type_cast.type_name, scope)
                return _cast(self.cases(node.type_cast.arg, scope), to)
            case "func_call":
                return self._call(node.func_call, scope)
            case "sub_link" if node.sub_link.sub_link_type == pg.EXPR_SUBLINK:
                return self._scalar(node.sub_link.subselect.select_stmt, scope)
            case "coalesce_expr":
                return first_not_null([self.cases(one, scope) for one in node.coalesce_expr.args])
            case "case_expr" if not node.case_expr.HasField("arg"):
                return self._choice(node.case_expr.args, node.case_expr.defresult, scope)
            case "sqlvalue_function" if node.sqlvalue_function.op == pg.SVFOP_CURRENT_USER:
                return only(Constant(scope.role, "text"))
            case "sqlvalue_function":
                raise Untranslatable("reads the clock or the session")
            case "a_expr" if node.a_expr.kind == pg.AEXPR_NULLIF:
                return combined(_null_if, *self._sides(node.a_expr, scope))
            case "a_expr" if (sign := name_of(node.a_expr.name)) in ("->", "->>", "#>>"):
                sides = self._sides(node.a_expr, scope)
                return combined(lambda a, b: self._claims.member(sign, a, b), *sides)
        is_true = self._predicate(node, True, scope)
        if is_true is None:
            raise Untranslatable(f"uses {kind_of(node).removeprefix('a_').replace('_', ' ')}")
        is_false = self.truth(node, False, scope)
        return [
            Case(is_true, Constant("true", "bool")),
            Case(is_false, Constant("false", "bool")),
            Case(Not(either(is_true, is_false)), None),
        ]

    def _sides(self, expr: pg.A_Expr, scope: Scope) -> tuple[list[Case], list[Case]]:
        return self.cases(expr.lexpr, scope), self.cases(expr.rexpr, scope)

    def _argument(self, argument: Argument) -> list[Case]:
        return _cast(self.cases(argument.node, argument.scope), argument.type)

    def _choice(self, whens: Sequence[Node], otherwise: Node, scope: Scope) -> list[Case]:
        if not whens:
            return self.cases(otherwise, scope) if kind_of(otherwise) else only(None)
        first = whens[0].case_when
        is_first = self.truth(first.expr, True, scope)
        later = across((), Not(is_first), self._choice(whens[1:], otherwise, scope))
        return [*across((), is_first, self.cases(first.result, scope)), *later]

    def _call(self, call: pg.FuncCall, scope: Scope) -> list[Case]:
        name, function = name_of(call.funcname), scope.function_of(call)
        if name == "current_setting" and len(call.args) in (1, 2):
            return combined(self._claims.setting, *(self.cases(one, scope) for one in call.args))
        if function is None or function.returns_rows:
            raise Untranslatable(f"calls {name}()")
        known = self._claims.of_supabase(name, function)
        if known:
            return _cast(known, function.returns)
        select, inside = scope.calling(function, call)
        try:
            return _cast(self._scalar(select, inside), function.returns)
        except Untranslatable as error:
            raise Untranslatable(f"calls {function.name}(), which {error}") from None


def _blamed(condition: Condition, policy: str) -> Condition:
    def name(part: Condition) -> Condition | None:
        return Gap(part.cause, part.policy or policy) if isinstance(part, Gap) else None

    return logic.rewrite(condition, name)


def _check_is_plain(node: Node, scope: Scope) -> None:
    """For a value that is not used. It takes a grant all the same, and an aggregate makes a row."""
    if kind_of(node) not in ("a_const", "column_ref"):
        raise Untranslatable("computes something in an ORDER BY, or inside EXISTS")
    if kind_of(node) == "column_ref" and kind_of(node.column_ref.fields[-1]) != "a_star":
        scope.find(node.column_ref)
    elif node.column_ref.fields and any(s.readable != [*s.table.columns] for s in scope.levels[0]):
        raise Denied(f"selects * where {scope.role} may not")


def _target(select: pg.SelectStmt) -> Node:
    if len(select.target_list) != 1:
        raise Untranslatable("selects several columns in a subquery")
    return select.target_list[0].res_target.val


def _constant(constant: pg.A_Const) -> Value:
    match constant.WhichOneof("val"):
        case None:
            return None
        case "sval":
            return Constant(constant.sval.sval)
        case "ival":
            return Constant(str(constant.ival.ival), "int4")
        case "fval":
            return Constant(constant.fval.fval, "numeric")
        case "boolval":
            return Constant(str(constant.boolval.boolval).lower(), "bool")
    raise Untranslatable("uses a bit string")


def _type(named: pg.TypeName, scope: Scope) -> str:
    name = name_of(named.names)
    if named.typmods:
        raise Untranslatable(f"casts to {name} of a set size")
    own = named.names[-1].string.sval
    kind = f"enum {own}" if own in scope.catalog.enums else "text" if name == "name" else name
    return "_" * bool(named.array_bounds) + kind


def _cast(cases: Iterable[Case], to: str) -> list[Case]:
    return [replace(case, value=values.cast(case.value, to)) for case in cases]


def _distinct(one: Value, other: Value, differs: bool) -> Condition:
    def nulls(first: bool, second: bool) -> Condition:
        return both(values.is_null(one, first), values.is_null(other, second))

    if differs:
        return either(values.compare("<>", one, other), nulls(True, False), nulls(False, True))
    return either(values.compare("=", one, other), nulls(True, True))


def _null_if(one: Value, other: Value) -> list[Case]:
    if isinstance(one, values.Json) and other in (Constant(""), Constant("", "text")):
        return only(one)
    is_equal = values.compare("=", one, other)
    return [Case(is_equal, None), Case(Not(is_equal), one)]
