"""Leaving to PostgreSQL whatever does not read the row: it becomes a fact, asked as the caller.

Whether a part reads the row is for PostgreSQL to say, too. It can be prepared by itself only if
every name in it means something inside it.
"""

import contextlib
import copy
import re
from collections.abc import Callable, Iterator
from functools import cache

from postgast import pg_query_pb2 as pg

from authz.electric.filters import is_membership, tables_in, terms_of
from authz.electric.printing import condition_text, filled, keep_brackets
from authz.electric.sql import BadSql, Node, kind_of, name_of, walk
from authz.rls.conditions import logic, values
from authz.rls.conditions.logic import Condition, Guard, Untranslatable
from authz.rls.conditions.value_cases import ValueCase, holds
from authz.rls.database.auth_functions import claim_read_by
from authz.rls.database.function_bodies import as_subquery, clauses_of, unwrapped
from authz.rls.database.names import name_in_sql
from authz.rls.database.reach import Reach, reach_of
from authz.rls.translation.claims import Claims
from authz.rls.translation.facts import DraftedFact, DraftedFacts, Runner, list_name
from authz.rls.translation.scope import Argument, Scope

# These would tell of our connection, or differ from row to row.
_UNFIT = {"session_user", "system_user", "inet_client_addr", "random", "gen_random_uuid"}
_WAYS_TO_RAISE = {"raise", "assert", "strict"}
_EXISTS_CLAUSES = {"target_list", "from_clause", "where_clause", "with_clause", "limit_count"}
_ONE_VALUE = "SELECT {sql} AS value{from_args}"
_UNKNOWN_NAME = ("42703", "42P01", "42P02")  # a column, a table, a parameter


class ReadsTheRow(Exception):
    pass


class FactBuilder:
    """Its methods raise ReadsTheRow, or Untranslatable for what must not be asked."""

    def __init__(
        self, claims: Claims, facts: DraftedFacts, cases: Callable[[Node, Scope], list[ValueCase]]
    ) -> None:
        self._claims, self._facts, self._cases = claims, facts, cases
        self._as_input = cache(self._cel_for)

    def condition(self, node: Node, wanted: bool, scope: Scope) -> Condition:
        try:
            return self.test(node, wanted, scope)
        except ReadsTheRow:
            link, test = node.sub_link, node.a_expr
            if link.sub_link_type == pg.EXISTS_SUBLINK:
                return self._tied_by_one_column(link.subselect.select_stmt, wanted, scope)
            if link.sub_link_type == pg.ANY_SUBLINK and name_of(link.oper_name) in ("", "="):
                return self._among(link.testexpr, link.subselect.select_stmt, wanted, scope)
            if is_membership(test):
                is_in = (test.kind == pg.AEXPR_OP_ANY) == wanted
                # Nothing is outside an array that is null, as if it held a null.
                array = "items" if is_in else "coalesce(items, '{NULL}')"
                link = filled(f"ARRAY(SELECT unnest({array}))", items=test.rexpr).sub_link
                return self._among(test.lexpr, link.subselect.select_stmt, is_in, scope)
            raise

    def test(self, node: Node, wanted: bool, scope: Scope, is_optional: bool = False) -> Guard:
        """If it is optional, only where it reads a table, and one fact can serve every role."""
        drafted, _ = self._draft(unwrapped(node), scope, _ONE_VALUE)
        reach = reach_of(drafted.text, scope.role, scope.catalog)
        if is_optional and (reach.depends_on_role or not reach.reads_tables):
            raise ReadsTheRow
        fact = self._add(drafted)
        return Guard(f"facts.{fact} == {str(wanted).lower()}", example=(("facts", fact), wanted))

    def tests_only(self, node: Node, setting: str, scope: Scope) -> bool:
        """Whether it reads this setting, and no other, no table and no row."""
        with contextlib.suppress(ReadsTheRow):
            sql, _, outcome = self._prepared(node, scope, _ONE_VALUE)
            reach = reach_of(sql, scope.role, scope.catalog)
            return isinstance(outcome, list) and reach.reads == {setting} and not reach.reads_tables
        return False

    def completes(self, node: Node, scope: Scope) -> Condition:
        """That working it out raises no exception on purpose, though its value may go unused."""
        names = " ".join(map(name_in_sql, _calls_in(node)))
        if _WAYS_TO_RAISE.isdisjoint(reach_of(names, scope.role, scope.catalog).names):
            return logic.TRUE
        try:
            return self.test(filled("num_nulls(it) >= 0", it=node), True, scope)
        except (ReadsTheRow, Untranslatable):
            return logic.Gap("has a step that may raise an exception for some rows")

    def raises_nothing(self, node: Node, scope: Scope) -> Condition:
        """That a policy's own calls raise no exception, which would fail the whole query."""
        test, operator = node.bool_expr, node.a_expr
        # The later terms of an AND may never be reached.
        parts = test.args[:1] if test.boolop == pg.AND_EXPR else list(test.args)
        parts += [side for side in (operator.lexpr, operator.rexpr) if kind_of(side)]
        if kind_of(unwrapped(node)) != "func_call":
            return logic.both(*(self.raises_nothing(part, scope) for part in parts))
        completes = self.completes(node, scope)
        return logic.TRUE if isinstance(completes, logic.Gap) else completes

    def value(self, node: Node, scope: Scope) -> list[ValueCase]:
        fact, kind = self._add_value(unwrapped(node), scope, _ONE_VALUE)
        example = ("facts", fact), values.EXAMPLES.get(kind, 1)
        is_there = Guard(f"facts.{fact} != null", example=example)
        found = values.of_fact(f"facts.{fact}", kind)
        return [ValueCase(is_there, found), ValueCase(logic.opposite(is_there), None)]

    def _among(
        self, tested: Node, select: pg.SelectStmt, wanted: bool, scope: Scope, nulls: bool = True
    ) -> Condition:
        """That `tested IN (select)` is true, or false. With no `nulls`, the list's are left out."""
        keeps_nulls = nulls and not wanted
        form = "SELECT DISTINCT value FROM {args_and}{sql} found (value)"
        form += "" if keeps_nulls else " WHERE value IS NOT NULL"
        fact, kind = self._add_value(as_subquery(select), scope, form)
        cases = self._cases(tested, scope)
        found = holds(lambda one: values.in_list(one, f"facts.{fact}", kind, wanted), cases)
        return logic.both(Guard(f"!(null in facts.{fact})"), found) if keeps_nulls else found

    def _tied_by_one_column(self, select: pg.SelectStmt, wanted: bool, scope: Scope) -> Condition:
        """`EXISTS (SELECT ... WHERE a = row.b AND c)` is `row.b IN (SELECT a ... WHERE c)`."""
        for outer, uncorrelated, probe in _decorrelations(select):
            if self._prepared(probe, scope, _ONE_VALUE)[2] not in _UNKNOWN_NAME:
                continue  # that name is the subquery's own
            with contextlib.suppress(ReadsTheRow):
                found = self._among(outer, uncorrelated, wanted, scope, nulls=False)
                is_null = holds(lambda one: values.is_null(one, True), self._cases(outer, scope))
                return found if wanted else logic.either(is_null, found)
        raise ReadsTheRow

    def _add_value(self, node: Node, scope: Scope, form: str) -> tuple[str, str]:
        """The mark and the type of a fact whose value goes into a filter."""
        drafted, kind = self._draft(node, scope, form)
        if not values.fits_a_fact(kind):
            raise ReadsTheRow
        return self._add(drafted), kind

    def _add(self, fact: DraftedFact) -> str:
        self._claims.require(fact.settings)
        return self._facts.add(fact)

    def _draft(self, node: Node, scope: Scope, form: str) -> tuple[DraftedFact, str]:
        """The fact, and its type."""
        sql, inputs, outcome = self._prepared(node, scope, form)
        if isinstance(outcome, str):
            raise ReadsTheRow
        reach, convention = reach_of(sql, scope.role, scope.catalog), self._claims.convention
        self._claims.check(reach, scope.catalog.settings)
        if unfit := reach.names & _UNFIT:
            raise Untranslatable(f"uses {min(unfit)}, which cannot be asked on a caller's behalf")
        runner, is_list = self._runner(node, reach, scope), form != _ONE_VALUE
        names = _names(node, is_list, inputs, runner.role, scope)
        # What cannot be read through is given all that tells of the request.
        unseen = convention.every_setting if reach.is_opaque else ()
        settings = frozenset([*filter(convention.knows, reach.reads), *unseen])
        fact = DraftedFact(sql, runner, inputs, is_list, settings, frozenset(reach.headers), names)
        return fact, outcome[0]

    def _runner(self, node: Node, reach: Reach, scope: Scope) -> Runner:
        """How to run it so that it answers as it would in the caller's own query."""
        catalog, caller = scope.catalog, self._claims.database_role
        if setting := catalog.settings.unlike_ours(caller):
            raise Untranslatable(f"depends on {caller}'s {setting}, which a fact cannot be given")
        if "role" in reach.reads and scope.role != caller:
            raise Untranslatable("reads the caller's role inside a SECURITY DEFINER function")
        bypasses = catalog.roles[scope.role].bypasses and not reach.names_role
        needs_role = "role" in reach.reads or (reach.depends_on_role and not bypasses)
        for schema in _schemas_in(node) if needs_role or scope.is_as_written else ():
            if schema in catalog.schemas and schema not in catalog.roles[scope.role].schemas:
                raise Untranslatable(f"uses the schema {schema}, which {scope.role} may not")
        is_past = scope.fails_on_policies or (reach.depends_on_role and not needs_role)
        zone = catalog.settings.time_zone_to_set(caller)
        return Runner(scope.role if needs_role else None, scope.search_path, is_past, zone)

    def _prepared(
        self, node: Node, scope: Scope, form: str
    ) -> tuple[str, tuple[str, ...], list[str] | str]:
        """The statement, the CEL for its parameters, and its columns' types or an error's code."""
        node = copy.deepcopy(node)
        columns, inputs = [], []
        for name, argument in _arguments_in(node, scope).items():
            if argument.spelled and (cel := self._as_input(argument)):
                inputs.append(cel)
                columns.append(f"${len(inputs)}::{argument.spelled} AS {name_in_sql(name)}")
        try:
            keep_brackets(node)
            sql = condition_text(node)
        except BadSql:
            raise ReadsTheRow from None
        alias = name_in_sql(scope.function.name) if scope.function else ""
        args = f"(SELECT {', '.join(columns)}) {alias}" if columns else ""
        sql = form.format(
            sql=sql, from_args=args and f" FROM {args}", args_and=args and f"{args}, LATERAL "
        )
        return sql, tuple(inputs), scope.catalog.prepare(sql, *scope.schemas())

    def _cel_for(self, argument: Argument) -> str | None:
        """CEL for an argument that comes from the caller alone."""
        try:
            cases = self._cases(argument.node, argument.scope)
            choices = [(logic.cel_of(case.when), values.cel_of_value(case.value)) for case in cases]
        except Untranslatable:
            return None
        *earlier, (_, last) = choices or [("", "null")]
        return "".join(f"{when} ? {value} : " for when, value in earlier) + last


def _decorrelations(select: pg.SelectStmt) -> Iterator[tuple[Node, pg.SelectStmt, Node]]:
    """For each `a = b`: `b`, and the subquery without that test, selecting `a` and then `b`."""
    targets = {kind_of(target.res_target.val) for target in select.target_list}
    is_limited = kind_of(select.limit_count) and select.limit_count.a_const.ival.ival <= 0
    if is_limited or clauses_of(select) - _EXISTS_CLAUSES or targets - {"a_const", "column_ref"}:
        return
    for index, (term, is_in_join) in enumerate(_terms(select)):
        sides = term.a_expr.lexpr, term.a_expr.rexpr
        if term.a_expr.kind != pg.AEXPR_OP or name_of(term.a_expr.name) != "=":
            continue
        for inner, outer in (sides, sides[::-1]):
            name = outer.type_cast.arg if kind_of(outer) == "type_cast" else outer
            # Outside its ON, a bare name could come to mean another table's column.
            may_move = not is_in_join or len(inner.column_ref.fields) > 1
            if kind_of(name) in ("column_ref", "param_ref") and may_move:
                probe = as_subquery(_selecting(name, select, index), pg.EXISTS_SUBLINK)
                yield outer, _selecting(inner, select, index), probe


def _terms(select: pg.SelectStmt) -> list[tuple[Node, bool]]:
    """What must hold of each row, and whether it stands in an inner join's ON."""
    terms = [(term, False) for term in terms_of(select.where_clause)]
    pending = list(select.from_clause)
    while pending:
        join = pending.pop().join_expr
        if join.jointype == pg.JOIN_INNER and not join.HasField("alias"):
            terms += [(term, True) for term in terms_of(join.quals)]
            pending += [join.larg, join.rarg]
    return terms


def _selecting(value: Node, select: pg.SelectStmt, without_term: int) -> pg.SelectStmt:
    changed = copy.deepcopy(select)
    _terms(changed)[without_term][0].CopyFrom(filled("true"))
    del changed.target_list[:]
    changed.target_list.add().res_target.val.CopyFrom(value)
    changed.ClearField("limit_count")
    changed.limit_option = pg.LIMIT_OPTION_DEFAULT
    return changed


def _arguments_in(node: Node, scope: Scope) -> dict[str, Argument]:
    """Those that it may mean, by name. Each `$n` is given a name too."""
    if not scope.function:
        return {}
    found, columns = {}, _columns_in_sight(node, scope)
    for part in [part for part in walk(node) if isinstance(part, pg.Node)]:
        *qualifiers, name = [field.string.sval for field in part.column_ref.fields] or [""]
        if 0 < (number := part.param_ref.number) <= scope.parameters:
            found[f"${number}"] = scope.arguments[number - 1]
            part.column_ref.fields.add().string.sval = f"${number}"
        elif argument := scope.argument(qualifiers, name):
            is_column = not qualifiers and name in columns
            if is_column or found.setdefault(name, argument) is not argument:
                raise ReadsTheRow
    return found


def _columns_in_sight(node: Node, scope: Scope) -> set[str]:
    tables = [source.table for level in scope.levels for source in level]
    # Outside plain SQL, a name that is also a column's is an error.
    if scope.function and scope.function.language != "sql":
        named = scope.catalog.tables_named
        tables += [table for _, name in tables_in(node) for table in named.get(name, ())]
    return {column for table in tables for column in table.columns}


def _calls_in(node: Node) -> list[str]:
    return [part.funcname[-1].string.sval for part in walk(node) if isinstance(part, pg.FuncCall)]


def _schemas_in(node: Node) -> Iterator[str]:
    for part in walk(node):
        if isinstance(part, pg.RangeVar):
            yield part.schemaname
        elif isinstance(part, pg.FuncCall | pg.TypeName):
            names = part.funcname if isinstance(part, pg.FuncCall) else part.names
            yield from (name.string.sval for name in names[:-1])


def _names(
    node: Node, is_list: bool, inputs: tuple[str, ...], role: str | None, scope: Scope
) -> tuple[str, ...]:
    """What the fact could be called, the best first."""
    texts = [part.sval.sval for part in walk(node) if isinstance(part, pg.A_Const)]
    words = [text for text in (*texts, *inputs) if re.fullmatch(r'"?[\w:.-]{1,30}"?', text)]
    if tables := tables_in(node):
        column, table = _first_selected(node), tables[0].name
        name = list_name(column, table) if is_list else column or f"in_{table}"
    else:
        calls = _calls_in(node)
        functions = (one for call in calls for one in scope.catalog.functions_named.get(call, ()))
        own = [function.name for function in functions if claim_read_by(function) is None]
        name = next(iter((*own, *words[-1:], *calls, "answer")))
    told_apart = "_".join([name, *words[:3]])
    return name, told_apart, f"{told_apart}_as_{role}" if role else told_apart


def _first_selected(node: Node) -> str:
    """The column's name, or nothing if the first value that is selected is no column."""
    selected = (part.val.column_ref.fields for part in walk(node) if isinstance(part, pg.ResTarget))
    fields = next(selected, None)
    return str(fields[-1].string.sval) if fields else ""
