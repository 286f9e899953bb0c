"""A table's SELECT policies, as one condition for one role.

SQL has three truth values, so `truth` is asked which one it wants. A value comes as cases, each
with the condition under which it holds: a claim is there or is null, and so is a subquery's row.
What cannot be translated is offered to `fact_builder`, smallest part first.
"""

import contextlib
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache

from postgast import pg_query_pb2 as pg

from authz.electric.polarity import BOOLEAN_TESTS
from authz.electric.sql import BadSql, Node, kind_of, name_of, parse_condition, walk
from authz.rls.conditions import logic, value_cases, values
from authz.rls.conditions.logic import FALSE, TRUE, Condition, Gap, Untranslatable, both, either
from authz.rls.conditions.subqueries import lowered
from authz.rls.conditions.value_cases import ValueCase, across, cast_each, combined, holds, only
from authz.rls.conditions.values import NEGATIONS, Constant, Value
from authz.rls.database.catalog import Function, Relation
from authz.rls.database.function_bodies import (
    Assign,
    If,
    Step,
    clauses_of,
    steps_of_case,
    unwrapped,
)
from authz.rls.translation import nodes
from authz.rls.translation.claims import Claims, UnknownSetting, is_a_switch, unless_empty
from authz.rls.translation.fact_builder import FactBuilder, ReadsTheRow
from authz.rls.translation.facts import DraftedFacts
from authz.rls.translation.scope import Argument, Denied, Scope, TableUse

_MAX_STEPS = 20_000  # for one policy
_COSTLY_STEP = 20
_JSON_OPERATORS = ("->", "->>", "#>>")
_parse = lru_cache(4096)(parse_condition)


class Translator:
    def __init__(self, claims: Claims, facts: DraftedFacts) -> None:
        self._claims = claims
        self._builder = FactBuilder(claims, facts, self.cases)
        self._numbers = itertools.count(1)
        self._steps = 0
        self._arguments: dict[Argument, list[ValueCase] | str] = {}  # or why it has none

    def source(self, table: Relation, alias: str, readable: list[str]) -> TableUse:
        return TableUse(next(self._numbers), alias, table, readable)

    def visible(self, source: TableUse, scope: Scope) -> Condition:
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
        parsed: list[Node] = []
        for policy in policies:
            self._steps = self._steps if scope.entered else 0
            try:
                parsed.append(_parse(policy.using))
                condition = lowered(self.truth(parsed[-1], True, inside))
            except BadSql as error:
                condition = Gap(str(error))
            except Denied as error:
                error.policy = policy.name
                raise
            name = f"{policy.name} of {table.sql}" if scope.entered else policy.name
            (granted if policy.is_permissive else limits).append(_blamed(condition, name))
        allowed = both(either(*granted), *limits)
        if scope.entered or not (len(granted) > 1 or any(map(_has_or, parsed))):
            return allowed
        # An exception in one policy, or one side of an OR, also takes away what the others grant.
        return both(*(self._builder.raises_nothing(using, inside) for using in parsed), allowed)

    def hook(self, call: Node, scope: Scope) -> Condition:
        """Raises Untranslatable."""
        try:
            return self._builder.test(call, True, replace(scope, is_as_written=True))
        except ReadsTheRow:
            raise Untranslatable("cannot be called") from None

    def truth(self, node: Node, wanted: bool, scope: Scope) -> Condition:
        """That the expression is true, or that it is false. Null is neither."""
        self._steps += 1
        if self._steps > _MAX_STEPS:
            return Gap("is too large")
        if kind_of(node) == "func_call":
            # By its name, a function is shorter than its body, and stays true when that changes.
            with contextlib.suppress(Untranslatable, ReadsTheRow):
                return self._builder.test(node, wanted, scope, is_optional=True)
        found = self._translated(node, wanted, scope)
        if kind_of(node) == "bool_expr":
            return found
        plain = lowered(found)
        try:
            if any(not gap.is_harmless for gap in logic.gaps_in(plain)):
                self._steps += _COSTLY_STEP
                return lowered(self._builder.condition(node, wanted, scope))
            return plain
        except ReadsTheRow:
            pass
        except Untranslatable as error:
            if isinstance(found, Gap) and not found.keeps_cause:
                return _gap(error, scope)
        return found  # it may yet come apart together with a subquery around it

    def _translated(self, node: Node, wanted: bool, scope: Scope) -> Condition:
        try:
            found = self._predicate(node, wanted, scope)
            if found is not None:
                return found
            goal = Constant(str(wanted).lower(), "bool")
            return holds(lambda one: values.compare("=", one, goal), self._cases(node, scope))
        except UnknownSetting as error:
            if not self._builder.tests_only(node, error.name, scope):
                return _gap(error, scope)
            cause = f"tests {error.name}, like a switch for trusted code, so that is left out"
            differs = name_of(node.a_expr.name) == "<>" or node.a_expr.kind == pg.AEXPR_DISTINCT
            is_harmless = wanted and not differs and bool(is_a_switch(error.name))
            return Gap(cause, is_harmless=is_harmless, keeps_cause=True)
        except Untranslatable as error:
            return _gap(error, scope)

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
            case "boolean_test" if node.boolean_test.booltesttype in BOOLEAN_TESTS:
                value, is_so = BOOLEAN_TESTS[node.boolean_test.booltesttype]
                tested = self.truth(node.boolean_test.arg, value, scope)
                return tested if is_so == wanted else logic.Not(tested)
            case "sub_link":
                return self._subquery_test(node, wanted, scope)
            case "a_expr" if name_of(node.a_expr.name) not in _JSON_OPERATORS:
                return self._operator(node.a_expr, wanted, scope)
            case "case_expr" if not node.case_expr.HasField("arg"):
                return self._run(steps_of_case(node.case_expr), wanted, scope)
            case "func_call":
                function = scope.function_of(node.func_call)
                if function and (steps := nodes.steps_of_test(function)):
                    with self._calling(function, node.func_call, scope) as (inside, is_run):
                        return both(is_run, self._run(steps, wanted, inside))
        return None

    def _subquery_test(self, node: Node, wanted: bool, scope: Scope) -> Condition | None:
        link = node.sub_link
        if link.sub_link_type == pg.EXISTS_SUBLINK:
            rows = self._rows(link.subselect.select_stmt, scope, may_limit=True)
            for target in link.subselect.select_stmt.target_list:
                nodes.check_is_plain(target.res_target.val, rows.scope)
            return rows.exists if wanted else logic.Not(rows.exists)
        if link.sub_link_type == pg.ANY_SUBLINK:
            if name_of(link.oper_name) not in ("", "="):
                raise Untranslatable("compares with a subquery other than by IN")
            return self._member(link.testexpr, link.subselect, wanted, scope)
        bare = unwrapped(node)
        return None if bare is node else self.truth(bare, wanted, scope)

    def _run(self, step: Step, wanted: bool, scope: Scope) -> Condition:
        """That a function goes on from this step to return true, or false."""
        if step is None:
            return _gap("raises an exception for some", scope, is_harmless=True)
        self._steps += _COSTLY_STEP
        if self._steps > _MAX_STEPS:
            return Gap("is too large")
        if isinstance(step, Assign):
            more = (Argument(node, scope, kind, kind, name) for name, kind, node in step.values)
            later = replace(scope, arguments=(*scope.arguments, *more))
            values_set = (node for name, _, node in step.values if name != "found")
            completes = [self._builder.completes(node, scope) for node in values_set]
            return both(*completes, self._run(step.then, wanted, later))
        if not isinstance(step, If):
            return self.truth(step, wanted, scope)
        test, then = self.truth(step.test, True, scope), self._run(step.then, wanted, scope)
        if isinstance(test, Gap) and then != TRUE:  # neither way can be shown to be taken
            return replace(test, is_harmless=False)
        otherwise = FALSE if test == TRUE else self._run(step.otherwise, wanted, scope)
        # Electric can seldom follow a NOT, and `IF a THEN RETURN true` needs none.
        return either(
            both(test, then), otherwise if then == TRUE else both(logic.Not(test), otherwise)
        )

    @contextlib.contextmanager
    def _calling(
        self, function: Function, call: pg.FuncCall, scope: Scope
    ) -> Iterator[tuple[Scope, Condition]]:
        """The scope of its body, and that it is run: a STRICT function gives null for a null."""
        try:
            inside = scope.calling(function, call)
            each = map(self._argument, inside.arguments if function.is_strict else ())
            yield inside, both(*(holds(lambda v: values.is_null(v, False), c) for c in each))
        except Untranslatable as error:
            error.args = (f"calls {function.name}(), which {error}",)
            raise

    def _operator(self, expr: pg.A_Expr, wanted: bool, scope: Scope) -> Condition:
        sign = name_of(expr.name)
        if (sign not in NEGATIONS and sign != "?") or not expr.HasField("lexpr"):
            raise Untranslatable(f"uses the operator {sign}")
        if expr.kind in (pg.AEXPR_IN, pg.AEXPR_OP_ANY, pg.AEXPR_OP_ALL) and sign != "?":
            return self._against_list(expr, sign, wanted, scope)
        sides = self._sides(expr, scope)
        if expr.kind in (pg.AEXPR_DISTINCT, pg.AEXPR_NOT_DISTINCT):
            differs = (expr.kind == pg.AEXPR_DISTINCT) == wanted
            return holds(lambda a, b: value_cases.distinct(a, b, differs), *sides)
        if expr.kind != pg.AEXPR_OP:
            raise Untranslatable("uses NULLIF as a condition")
        if sign == "?":
            return holds(lambda a, b: self._claims.has_key(a, b, wanted), *sides)

        def compare(left: Value, right: Value) -> Condition:
            zoned = nodes.with_offset(left, right, scope), nodes.with_offset(right, left, scope)
            return values.compare(sign if wanted else NEGATIONS[sign], *zoned)

        return holds(compare, *sides)

    def _against_list(self, expr: pg.A_Expr, sign: str, wanted: bool, scope: Scope) -> Condition:
        is_any = expr.kind == pg.AEXPR_OP_ANY or (expr.kind == pg.AEXPR_IN and sign == "=")
        sign, is_any = (sign, is_any) if wanted else (NEGATIONS[sign], not is_any)
        array, to = expr.rexpr, ""
        if kind_of(array) == "type_cast":
            to = nodes.type_of(array.type_cast.type_name, scope).lstrip("_")
            array = array.type_cast.arg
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
            gap = _gap("tests that a value is not in an array", scope)
            return replace(gap, keeps_cause=not scope.function)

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
        return found if wanted else logic.Not(found)

    def _rows(self, select: pg.SelectStmt, scope: Scope, may_limit: bool) -> nodes.SelectedRows:
        nodes.check_clauses(select, may_limit)
        sources, tests = [], [select.where_clause]
        for item in nodes.from_items(select):
            if kind_of(item) == "join_expr":
                tests.append(item.join_expr.quals)
                continue
            named = item.range_var
            table = scope.table(named)
            readable = scope.catalog.readable(scope.role, table, by_name=bool(scope.function))
            if not readable:
                raise Denied(f"reads {table.sql}, which {scope.role} may not")
            sources.append(self.source(table, named.alias.aliasname or named.relname, readable))
        inner = replace(scope, levels=(tuple(sources), *scope.levels))
        for key in select.sort_clause:
            nodes.check_is_plain(key.sort_by.node, inner)
        stated = [self.truth(test, True, inner) for test in tests if kind_of(test)]
        shown = [self.visible(source, scope) for source in sources]
        return nodes.SelectedRows(inner, tuple(sources), both(*stated, *shown))

    def _each_row(self, select: pg.SelectStmt, scope: Scope) -> list[ValueCase]:
        if select.op == pg.SETOP_UNION and clauses_of(select) <= {"all", "larg", "rarg"}:
            return [*self._each_row(select.larg, scope), *self._each_row(select.rarg, scope)]
        rows = self._rows(select, scope, may_limit=False)
        selected = self._each_value(nodes.target_of(select), rows.scope)
        return across(rows.tables, rows.where, selected)

    def _each_value(self, node: Node, scope: Scope) -> list[ValueCase]:
        """As `cases`, where a function may give rows."""
        call = node.func_call
        if kind_of(node) == "type_cast":
            to = nodes.type_of(node.type_cast.type_name, scope)
            return cast_each(self._each_value(node.type_cast.arg, scope), to)
        function = scope.function_of(call) if call.funcname else None
        if re.fullmatch("jsonb?_array_elements_text", name_of(call.funcname)) and call.args:
            return combined(self._claims.elements, self.cases(call.args[0], scope))
        if function and function.returns_rows:
            with self._calling(function, call, scope) as (inside, is_run):
                rows = self._each_row(nodes.body_of(function), inside)
                return cast_each(across((), is_run, rows), function.returns)
        return self.cases(node, scope)

    def _scalar(self, select: pg.SelectStmt, scope: Scope) -> list[ValueCase]:
        rows = self._rows(select, scope, may_limit=True)
        if not rows.is_at_most_one:
            raise Untranslatable("takes one value from a subquery that may give several rows")
        found = across(rows.tables, rows.where, self.cases(nodes.target_of(select), rows.scope))
        return found if rows.exists == TRUE else [*found, ValueCase(logic.Not(rows.exists), None)]

    def cases(self, node: Node, scope: Scope) -> list[ValueCase]:
        """Exactly one of them holds."""
        try:
            return self._cases(node, scope)
        except Untranslatable as error:
            self._steps += _COSTLY_STEP
            with contextlib.suppress(ReadsTheRow):
                if self._steps < _MAX_STEPS and not isinstance(error, UnknownSetting):
                    return self._builder.value(node, scope)
            raise

    def _cases(self, node: Node, scope: Scope) -> list[ValueCase]:
        match kind_of(node):
            case "a_const":
                return only(nodes.constant_of(node.a_const))
            case "column_ref":
                found = scope.find(node.column_ref)
                return self._argument(found) if isinstance(found, Argument) else only(found)
            case "param_ref" if 0 < node.param_ref.number <= scope.parameters:
                return self._argument(scope.arguments[node.param_ref.number - 1])
            case "type_cast":
                to = nodes.type_of(node.type_cast.type_name, scope)
                return cast_each(self.cases(node.type_cast.arg, scope), to)
            case "func_call" if not nodes.steps_of_test(scope.function_of(node.func_call)):
                return self._call(node.func_call, scope)
            case "sub_link" if node.sub_link.sub_link_type == pg.EXPR_SUBLINK:
                return self._scalar(node.sub_link.subselect.select_stmt, scope)
            case "coalesce_expr":
                each = [self.cases(one, scope) for one in node.coalesce_expr.args]
                return value_cases.first_not_null(each)
            case "case_expr" if not node.case_expr.HasField("arg"):
                return self._choice(node.case_expr.args, node.case_expr.defresult, scope)
            case "sqlvalue_function" if node.sqlvalue_function.op == pg.SVFOP_CURRENT_USER:
                return only(Constant(scope.role, "text"))
            case "sqlvalue_function":
                raise Untranslatable("reads the clock or the session")
            case "a_expr" if node.a_expr.kind == pg.AEXPR_NULLIF:
                sides = self._sides(node.a_expr, scope)
                return unless_empty(*sides) or combined(value_cases.null_if, *sides)
            case "a_expr" if (sign := name_of(node.a_expr.name)) in _JSON_OPERATORS:
                sides = self._sides(node.a_expr, scope)
                return combined(lambda a, b: self._claims.member(sign, a, b), *sides)
        return self._truth_values(node, scope)

    def _truth_values(self, node: Node, scope: Scope) -> list[ValueCase]:
        if not nodes.is_a_test(node):
            raise Untranslatable(f"uses {kind_of(node).removeprefix('a_').replace('_', ' ')}")
        is_true, is_false = self.truth(node, True, scope), self.truth(node, False, scope)
        return [
            ValueCase(is_true, Constant("true", "bool")),
            ValueCase(is_false, Constant("false", "bool")),
            ValueCase(logic.Not(either(is_true, is_false)), None),
        ]

    def _sides(self, expr: pg.A_Expr, scope: Scope) -> tuple[list[ValueCase], list[ValueCase]]:
        return self.cases(expr.lexpr, scope), self.cases(expr.rexpr, scope)

    def _argument(self, argument: Argument) -> list[ValueCase]:
        known = self._arguments.get(argument)
        if isinstance(known, str):
            raise Untranslatable(known)
        try:
            cases = known or self.cases(argument.node, argument.scope)
        except Untranslatable as error:
            self._arguments[argument] = str(error)
            raise
        if not any(case.tables for case in cases):  # each use of a table needs its own number
            self._arguments[argument] = cases
        return cast_each(cases, argument.type) if argument.type else cases

    def _choice(self, whens: Sequence[Node], otherwise: Node, scope: Scope) -> list[ValueCase]:
        if not whens:
            return self.cases(otherwise, scope) if kind_of(otherwise) else only(None)
        first = whens[0].case_when
        is_first = self.truth(first.expr, True, scope)
        later = across((), logic.Not(is_first), self._choice(whens[1:], otherwise, scope))
        return [*across((), is_first, self.cases(first.result, scope)), *later]

    def _call(self, call: pg.FuncCall, scope: Scope) -> list[ValueCase]:
        name, function = name_of(call.funcname), scope.function_of(call)
        if name == "current_setting" and len(call.args) in (1, 2):
            return combined(self._claims.setting, *(self.cases(one, scope) for one in call.args))
        if function is None or function.returns_rows:
            raise Untranslatable(f"calls {name}()")
        if known := self._claims.of_auth_function(function):
            return cast_each(known, function.returns)
        with self._calling(function, call, scope) as (inside, is_run):
            found = self._scalar(nodes.body_of(function), inside)
            otherwise = [] if is_run == TRUE else [ValueCase(logic.Not(is_run), None)]
            return [*across((), is_run, cast_each(found, function.returns)), *otherwise]


def _has_or(node: Node) -> bool:
    return any(isinstance(p, pg.BoolExpr) and p.boolop == pg.OR_EXPR for p in walk(node))


def _gap(error: Untranslatable | str, scope: Scope, is_harmless: bool = False) -> Gap:
    cause = f"calls {scope.function.name}(), which {error}" if scope.function else str(error)
    return Gap(cause, is_harmless=is_harmless)


def _blamed(condition: Condition, policy: str) -> Condition:
    def name(part: Condition) -> Condition | None:
        return replace(part, policy=part.policy or policy) if isinstance(part, Gap) else None

    return logic.rewrite(condition, name)
