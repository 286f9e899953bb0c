"""What a name means at some point of a policy, and who is reading there."""

from dataclasses import dataclass

from postgast import pg_query_pb2 as pg

from authz.electric.identifiers import Table
from authz.electric.sql import Node, kind_of
from authz.postgres.search_path import schemas_in
from authz.rls.conditions.logic import Column, Untranslatable
from authz.rls.database.catalog import DatabaseCatalog, Function, Relation
from authz.rls.database.function_bodies import only_select
from authz.rls.database.names import name_in_sql

_MAX_DEPTH = 12
_HARMLESS_SETTINGS = {"statement_timeout", "lock_timeout", "work_mem", "jit", "plan_cache_mode"}
_SYSTEM_COLUMNS = ("tableoid", "xmin", "xmax", "cmin", "cmax", "ctid")


class Denied(Exception):
    """The database would fail the whole query. Its text follows a policy's name."""

    policy = ""


@dataclass(frozen=True)
class TableUse:
    """One use of a table."""

    number: int
    alias: str
    table: Relation
    readable: list[str]


@dataclass(frozen=True, eq=False)
class Argument:
    node: Node
    scope: "Scope"
    type: str  # "" keeps the value's own
    spelled: str = ""  # its type, in SQL
    name: str = ""


@dataclass(frozen=True)
class Scope:
    catalog: DatabaseCatalog
    role: str
    search_path: str
    levels: tuple[tuple[TableUse, ...], ...] = ()  # innermost first
    function: Function | None = None
    arguments: tuple[Argument, ...] = ()  # then a PL/pgSQL function's variables, as they are set
    entered: tuple[object, ...] = ()  # the policies and functions that this is inside
    fails_on_policies: bool = False  # row_security is off
    is_as_written: bool = False  # not a policy, whose names were settled when it was made

    @property
    def parameters(self) -> int:
        return len(self.function.parameter_types) if self.function else 0

    @property
    def caller(self) -> str:
        """The role of the query. Its settings stay, even inside SECURITY DEFINER."""
        first = self.entered[0] if self.entered else None
        return str(first[1]) if isinstance(first, tuple) else self.role

    def argument(self, qualifiers: list[str], name: str) -> Argument | None:
        if not (self.function and name and qualifiers in ([], [self.function.name])):
            return None
        candidates = self.arguments[: self.parameters] if qualifiers else reversed(self.arguments)
        return next((one for one in candidates if one.name == name), None)

    def find(self, reference: pg.ColumnRef) -> Column | Argument:
        *qualifiers, name = (part.string.sval for part in reference.fields)
        function, argument = self.function, self.argument(qualifiers, name)
        for source in (source for level in self.levels for source in level):
            if qualifiers[-1:] not in ([], [source.alias]) or name not in source.table.columns:
                continue
            attribute = source.table.columns[name]
            if function and function.language != "sql" and (argument or name == "found"):
                raise Untranslatable("has a name that is both a column and a parameter")
            if name not in source.readable:
                raise Denied(f"reads {source.table.sql}.{name}, which {self.role} may not")
            if attribute.is_generated:
                raise Untranslatable("reads a generated column")
            is_key = source.table.primary_key == [name]
            sql = name_in_sql(name)
            return Column(source.number, sql, attribute.type, attribute.is_nullable, is_key)
        if argument and name not in _SYSTEM_COLUMNS:
            return argument
        raise Untranslatable("reads a whole row, or a name that is no column")

    def schemas(self, named: str = "") -> list[str]:
        """Where a name is looked for."""
        usable = self.catalog.roles[self.role].schemas
        if named and self.is_as_written and named not in usable:
            raise Denied(f"uses the schema {named}, which {self.role} may not")
        path = (self.role if one == "$user" else one for one in schemas_in(self.search_path))
        return [named] if named else [one for one in path if one in usable and self.is_as_written]

    def table(self, named: pg.RangeVar) -> Relation:
        for schema in self.schemas(named.schemaname):
            is_built_in = named.relname.startswith("pg_") and not named.schemaname
            if is_built_in or Table(schema, named.relname) in self.catalog.views:
                break
            if found := self.catalog.tables.get(Table(schema, named.relname)):
                return found
        raise Untranslatable(f"reads {named.relname}, which is not a table")

    def function_of(self, call: pg.FuncCall) -> Function | None:
        *qualifiers, name = (part.string.sval for part in call.funcname)
        schemas = self.schemas("".join(qualifiers[-1:]))
        found = [f for schema in schemas for f in self.catalog.functions.get((schema, name), ())]
        given = len(call.args)
        found = [f for f in found if given <= len(f.parameter_types) <= given + len(_defaults(f))]
        if len(found) > 1 or (found and not qualifiers and name in self.catalog.built_in):
            raise Untranslatable(f"calls {name}(), which is overloaded")
        if found and not self.catalog.may_call(self.role, found[0]):
            raise Denied(f"calls {name}(), which {self.role} may not")
        return found[0] if found else None

    def calling(self, function: Function, call: pg.FuncCall) -> "Scope":
        """The scope in which to read the function's body."""
        settings = dict(setting.split("=", 1) for setting in function.settings)
        path = settings.pop("search_path", self.search_path)
        row_security = settings.pop("row_security", "off" if self.fails_on_policies else "on")
        by_name = any(kind_of(argument) == "named_arg_expr" for argument in call.args)
        if function.oid in self.entered or len(self.entered) > _MAX_DEPTH:
            raise Untranslatable("is recursive")
        if settings.keys() - _HARMLESS_SETTINGS or by_name or not function.has_plain_parameters:
            raise Untranslatable("has settings of its own, or unusual parameters")
        if setting := self.catalog.settings.misread(self.caller):
            raise Untranslatable(f"depends on {self.caller}'s unusual {setting}")
        defaults = _defaults(function)
        missing = len(function.parameter_types) - len(call.args)
        given = [*call.args, *defaults[len(defaults) - missing :]]
        names = function.parameter_names or [""] * len(given)
        each = zip(given, function.parameter_types, function.spelled_types, names, strict=True)
        return Scope(
            self.catalog,
            function.runs_as or self.role,
            path,
            function=function,
            arguments=tuple(Argument(node, self, *rest) for node, *rest in each),
            entered=(*self.entered, function.oid),
            fails_on_policies=row_security not in ("on", "true"),
            is_as_written=True,
        )


def _defaults(function: Function) -> list[Node]:
    select = only_select("sql", f"select {function.defaults}") if function.defaults else None
    return [target.res_target.val for target in select.target_list] if select else []
