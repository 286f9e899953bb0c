"""What a name means at some point of a policy, and who is reading there."""

import re
from dataclasses import dataclass, field, replace
from functools import lru_cache

from postgast import pg_query_pb2 as pg

from authz.electric.identifiers import Table
from authz.electric.sql import BadSql, Node, bare, kind_of, parse_statement
from authz.rls.catalog import Catalog, Function, Relation, name_in_sql, schemas_in
from authz.rls.logic import Column, Untranslatable

_MAX_DEPTH = 12
_SYSTEM_COLUMNS = ("tableoid", "xmin", "xmax", "cmin", "cmax", "ctid")
_ONE_STATEMENT = {
    "sql": re.compile(r"\s*(?:begin\s+atomic\s+([^;]*);\s*end|return\b(.*)|(.*))\s*", re.I | re.S),
    "plpgsql": re.compile(r"\s*begin\s+(?:return\s+query\b(.*)|return\b(.*));\s*end", re.I | re.S),
}


class Denied(Exception):
    """The database would fail the whole query. Its text follows a policy's name."""


@dataclass(frozen=True)
class Source:
    """One use of a table."""

    number: int
    alias: str
    table: Relation
    readable: list[str]


@dataclass(frozen=True)
class Argument:
    node: Node
    scope: "Scope"
    type: str


@dataclass(frozen=True)
class Scope:
    catalog: Catalog
    role: str
    search_path: list[str] = field(default_factory=list)
    levels: tuple[tuple[Source, ...], ...] = ()  # innermost first
    function: Function | None = None
    arguments: tuple[Argument, ...] = ()
    entered: tuple[object, ...] = ()  # the policies and functions that this is inside
    fails_on_policies: bool = False  # row_security is off

    def inside(self, *sources: Source) -> "Scope":
        return replace(self, levels=(sources, *self.levels))

    def find(self, reference: pg.ColumnRef) -> Column | Argument:
        *qualifiers, name = (part.string.sval for part in reference.fields)
        function = self.function
        is_argument = (
            function and qualifiers in ([], [function.name]) and name in function.parameter_names
        )
        for source in (source for level in self.levels for source in level):
            if qualifiers[-1:] not in ([], [source.alias]) or name not in source.table.columns:
                continue
            attribute = source.table.columns[name]
            if function and function.language != "sql" and (is_argument or name == "found"):
                raise Untranslatable("has a name that is both a column and a parameter")
            if name not in source.readable:
                raise Denied(f"reads {source.table.sql}.{name}, which {self.role} may not")
            if attribute.is_generated:
                raise Untranslatable("reads a generated column")
            return Column(source.number, name_in_sql(name), attribute.type, attribute.is_nullable)
        if function and is_argument and name not in (*_SYSTEM_COLUMNS, "found"):
            return self.arguments[function.parameter_names.index(name)]
        raise Untranslatable("reads a whole row, or a name that is no column")

    def _schemas(self, named: str) -> list[str]:
        """Where a name is looked for. A policy's own were settled when it was made."""
        usable = self.catalog.roles[self.role].schemas
        if named and self.function and named not in usable:
            raise Denied(f"uses the schema {named}, which {self.role} may not")
        path = (self.role if one == "$user" else one for one in self.search_path)
        return [named] if named else [one for one in path if one in usable and self.function]

    def table(self, named: pg.RangeVar) -> Relation:
        for schema in self._schemas(named.schemaname):
            is_built_in = named.relname.startswith("pg_") and not named.schemaname
            if is_built_in or Table(schema, named.relname) in self.catalog.views:
                break
            if found := self.catalog.tables.get(Table(schema, named.relname)):
                return found
        raise Untranslatable(f"reads {named.relname}, which is not a table")

    def function_of(self, call: pg.FuncCall) -> Function | None:
        *qualifiers, name = (part.string.sval for part in call.funcname)
        schemas = self._schemas("".join(qualifiers[-1:]))
        found = [
            one for schema in schemas for one in self.catalog.functions.get((schema, name), ())
        ]
        given = len(call.args)
        found = [f for f in found if given <= len(f.parameter_types) <= given + len(_defaults(f))]
        if len(found) > 1 or (found and not qualifiers and name in self.catalog.built_in):
            raise Untranslatable(f"calls {name}(), which is overloaded")
        if found and not self.catalog.may_call(self.role, found[0]):
            raise Denied(f"calls {name}(), which {self.role} may not")
        return found[0] if found else None

    def calling(self, function: Function, call: pg.FuncCall) -> tuple[pg.SelectStmt, "Scope"]:
        """The function's one SELECT, and the scope in which to read it."""
        settings = dict(setting.split("=", 1) for setting in function.settings)
        path = settings.pop("search_path", None)
        row_security = settings.pop("row_security", "off" if self.fails_on_policies else "on")
        by_name = any(kind_of(argument) == "named_arg_expr" for argument in call.args)
        is_odd = settings or by_name or not function.has_plain_parameters
        if function.oid in self.entered or len(self.entered) > _MAX_DEPTH:
            raise Untranslatable(f"calls {function.name}(), which is recursive")
        select = _only_select(function.language, function.body)
        if is_odd or select is None or (function.is_strict and function.parameter_types):
            raise Untranslatable(f"calls {function.name}(), which is more than one plain SELECT")
        defaults = _defaults(function)
        missing = len(function.parameter_types) - len(call.args)
        given = [*call.args, *defaults[len(defaults) - missing :]]
        return select, Scope(
            self.catalog,
            function.runs_as or self.role,
            schemas_in(path) if path is not None else self.search_path or self.catalog.search_path,
            function=function,
            arguments=tuple(map(Argument, given, [self] * len(given), function.parameter_types)),
            entered=(*self.entered, function.oid),
            fails_on_policies=row_security not in ("on", "true"),
        )


def _defaults(function: Function) -> list[Node]:
    select = _only_select("sql", f"select {function.defaults}") if function.defaults else None
    return [target.res_target.val for target in select.target_list] if select else []


@lru_cache(4096)
def _only_select(language: str, body: str) -> pg.SelectStmt | None:
    try:
        form = _ONE_STATEMENT.get(language)
        if not (match := form and form.fullmatch(bare(body))):
            return None
        text = "select " * (match.lastindex == 2) + match[match.lastindex or 0]
        statement = parse_statement(text)
    except BadSql:
        return None
    return statement.select_stmt if kind_of(statement) == "select_stmt" else None
