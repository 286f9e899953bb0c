"""What the translator needs to know of a single node, a SELECT or a function."""

from collections.abc import Iterator
from dataclasses import dataclass

from postgast import pg_query_pb2 as pg

from authz.electric.polarity import BOOLEAN_TESTS
from authz.electric.sql import Node, kind_of, name_of
from authz.rls.conditions import logic
from authz.rls.conditions.logic import FALSE, Condition, Exists, Untranslatable
from authz.rls.conditions.values import LOCAL_TIME, NEGATIONS, Constant, Value
from authz.rls.database.catalog import Function
from authz.rls.database.function_bodies import Step, clauses_of, is_bare, only_select, steps_of
from authz.rls.database.names import name_in_sql
from authz.rls.translation.scope import Denied, Scope, TableUse

_PLAIN_SELECT = {"target_list", "from_clause", "where_clause", "sort_clause", "limit_count"}


@dataclass(frozen=True)
class SelectedRows:
    """A SELECT's sources and their condition."""

    scope: Scope
    sources: tuple[TableUse, ...]
    where: Condition

    @property
    def tables(self) -> logic.Tables:
        return tuple((source.number, source.table.sql) for source in self.sources)

    @property
    def exists(self) -> Condition:
        function = self.scope.function
        name = function.name if function and not function.parameter_types else ""
        return Exists(self.tables, self.where, name) if self.sources else self.where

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


def body_of(function: Function) -> pg.SelectStmt:
    select = only_select(function.language, function.body, function.returns_rows)
    if select is None:
        raise Untranslatable("is more than one plain SELECT")
    return select


def steps_of_test(function: Function | None) -> Step:
    """For a function that returns a boolean, unless it is one SELECT from some table."""
    if not function or function.returns != "bool" or function.returns_rows:
        return None
    if select := only_select(function.language, function.body):
        return target_of(select) if is_bare(select) else None
    return steps_of(function.body) if function.language == "plpgsql" else None


def is_a_test(node: Node) -> bool:
    """Whether it is an operator or a call with a boolean result, of a kind that is translated."""
    if kind_of(node) == "a_expr":
        return name_of(node.a_expr.name) in (*NEGATIONS, "?")
    if kind_of(node) == "sub_link":
        return node.sub_link.sub_link_type in (pg.EXISTS_SUBLINK, pg.ANY_SUBLINK)
    is_known = node.boolean_test.booltesttype in BOOLEAN_TESTS
    return is_known or kind_of(node) in ("bool_expr", "null_test", "func_call")


def check_clauses(select: pg.SelectStmt, may_limit: bool) -> None:
    clauses, limit = clauses_of(select) - _PLAIN_SELECT, select.limit_count
    if clauses == {"distinct_clause"} and not kind_of(select.distinct_clause[0]):  # with no ON
        clauses = set()
    if clauses or (kind_of(limit) and not (may_limit and limit.a_const.ival.ival > 0)):
        raise Untranslatable("has a subquery with GROUP BY, LIMIT, UNION, WITH or the like")


def from_items(select: pg.SelectStmt) -> Iterator[Node]:
    """Each of its tables and inner joins."""
    pending = list(select.from_clause)
    while pending:
        item = pending.pop(0)
        join, named = item.join_expr, item.range_var
        hides_names = join.using_clause or join.is_natural or join.HasField("alias")
        if join.jointype == pg.JOIN_INNER and not hides_names:
            pending += [join.larg, join.rarg]
        elif not named.inh or named.alias.colnames:
            raise Untranslatable("reads from more than tables and inner joins with ON")
        yield item


def check_is_plain(node: Node, scope: Scope) -> None:
    """For a value that is not used. It takes a grant all the same, and an aggregate makes a row."""
    if kind_of(node) not in ("a_const", "column_ref"):
        raise Untranslatable("computes something in an ORDER BY, or inside EXISTS")
    if kind_of(node) == "column_ref" and kind_of(node.column_ref.fields[-1]) != "a_star":
        scope.find(node.column_ref)
    elif node.column_ref.fields and any(s.readable != [*s.table.columns] for s in scope.levels[0]):
        raise Denied(f"selects * where {scope.role} may not")


def target_of(select: pg.SelectStmt) -> Node:
    if len(select.target_list) != 1:
        raise Untranslatable("selects several columns in a subquery")
    return select.target_list[0].res_target.val


def constant_of(constant: pg.A_Const) -> Value:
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


def with_offset(value: Value, beside: Value, scope: Scope) -> Value:
    """A time with no offset is in the caller's zone, but Electric would read it in UTC."""
    if not (isinstance(value, Constant) and beside and LOCAL_TIME.fullmatch(value.text)):
        return value
    if (value.type or beside.type) != "timestamptz":
        return value
    return Constant(scope.catalog.settings.in_utc(value.text, scope.caller), "timestamptz")


def type_of(named: pg.TypeName, scope: Scope) -> str:
    name = name_of(named.names)
    if named.typmods:
        raise Untranslatable(f"casts to {name} of a set size")
    own = named.names[-1].string.sval
    kind = f"enum {own}" if own in scope.catalog.enums else "text" if name == "name" else name
    return f"_{kind}" if named.array_bounds else kind
