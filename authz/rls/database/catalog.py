"""What the database says of its tables, policies, functions and roles. No row is read."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cache
from typing import TypeVar

import psycopg
from psycopg import errors, pq

from authz.diagnosis.live_changes import LiveChanges
from authz.electric.identifiers import Table, parse_table
from authz.electric.operands import FLOAT_DIGITS
from authz.electric.sql import BadSql
from authz.postgres.session import Connection
from authz.rls.database.names import name_in_sql
from authz.rls.database.settings import Settings

K = TypeVar("K")
V = TypeVar("V")

_USERS_OWN = "n.nspname !~ '^pg_' and n.nspname <> 'information_schema'"
_TYPE = """case when t.typtype = 'e' then 'enum ' || t.typname
  when t.typnamespace = 'pg_catalog'::regnamespace then t.typname else 'type ' || t.typname end"""
# Their children need not keep their constraints.
_INHERITED = "select oid from pg_class where relhassubclass and relkind = 'r'"
_TABLES = f"""
select c.oid, n.nspname, c.relname, pg_get_userbyid(c.relowner), c.relrowsecurity,
  c.relforcerowsecurity, c.relispartition
    or exists (select from pg_depend where objid = c.oid and deptype = 'e')
from pg_class c join pg_namespace n on n.oid = c.relnamespace
where c.relkind in ('r', 'p') and {_USERS_OWN} order by 2, 3
"""
_COLUMNS = f"""
select attrelid, attname,
  case when not collisdeterministic then 'text of a loose collation'
    when atttypid = 'numeric'::regtype and (atttypmod - 4) >> 16 not between 1 and {FLOAT_DIGITS}
    then 'a numeric of over {FLOAT_DIGITS} digits'  -- Electric compares it as a float
    else {_TYPE} end,
  not attnotnull or attrelid in ({_INHERITED}), attgenerated <> ''
from pg_attribute join pg_type t on t.oid = atttypid
left join pg_collation c on c.oid = attcollation
where attrelid = any(%s) and attnum > 0 and not attisdropped order by attnum
"""
_VIEWS = f"""
select nspname, relname, case when relkind = 'v' then pg_get_viewdef(c.oid) else '' end,
  pg_get_userbyid(relowner)
from pg_class c join pg_namespace n on n.oid = relnamespace
where relkind in ('v', 'm', 'f') and {_USERS_OWN}
"""
_KEYS = f"""
select indrelid, indisprimary, array(select attname::text from pg_attribute
  where attrelid = indrelid and attnum = any((indkey::int2[])[0:indnkeyatts - 1]))
from pg_index where indrelid = any(%s) and indisunique and indisvalid and indpred is null
  and indexprs is null and indrelid not in ({_INHERITED})
"""
_POLICIES = """
select polrelid, polname, polpermissive, pg_get_expr(polqual, polrelid),
  array(select pg_get_userbyid(role)::text from unnest(polroles) role where role <> 0
    order by 1)
from pg_policy where polcmd in ('r', '*') and polqual is not null order by polname
"""
_FUNCTIONS = f"""
select p.oid, proname, lanname, coalesce(pg_get_function_sqlbody(p.oid), prosrc),
  case when prosecdef then pg_get_userbyid(proowner) end, coalesce(proconfig, '{{}}'),
  proisstrict, proretset, (select {_TYPE} from pg_type t where t.oid = prorettype),
  coalesce(proargnames, '{{}}'), proargmodes is null, pg_get_expr(proargdefaults, 0),
  array(select {_TYPE} from unnest(proargtypes) with ordinality given(oid, position)
    join pg_type t using (oid) order by position),
  array(select format_type(oid, -1) from unnest(proargtypes) with ordinality given(oid, position)
    order by position), n.nspname, provolatile = 'i'
from pg_proc p join pg_namespace n on n.oid = pronamespace join pg_language l on l.oid = prolang
where prokind <> 'a' and {_USERS_OWN}
order by n.nspname, 2, pg_get_function_identity_arguments(p.oid)
"""
_BUILT_IN = "select proname from pg_proc where pronamespace = 'pg_catalog'::regnamespace"
_GRANTEES = """
select pg_get_userbyid((aclexplode(acl)).grantee) from (
  select coalesce(relacl, acldefault('r', relowner)) from pg_class where relrowsecurity
  union select attacl from pg_attribute join pg_class c on c.oid = attrelid where relrowsecurity
) given(acl)
"""
_ROLES = """
select rolname, rolsuper or rolbypassrls,
  array(select rolname::text from pg_roles o where pg_has_role(r.oid, o.oid, 'usage')),
  array(select nspname::text from pg_namespace n where has_schema_privilege(r.oid, n.oid, 'usage')),
  (select pg_has_role(l.oid, r.oid, 'member') from pg_roles l
    where l.rolname = %s and (l.rolcanlogin and not l.rolsuper or l.rolname = 'authenticator'))
from pg_roles r
"""
# A cast has no sign, as it may go unwritten.
_OPERATORS = f"""
select sign, proname::text from (
  select oprname::text, oprcode::oid from pg_operator union select '', castfunc from pg_cast
) used (sign, id) join pg_proc p on p.oid = id
join pg_namespace n on n.oid = pronamespace join pg_language l on l.oid = prolang
where lanname not in ('c', 'internal') and {_USERS_OWN}
"""
# The functions of each aggregate, and the checks of each domain.
_INDIRECT = f"""
select proname::text, concat_ws(', ', aggtransfn, aggfinalfn, aggmtransfn, aggmfinalfn)
from pg_aggregate join pg_proc p on p.oid = aggfnoid join pg_namespace n on n.oid = pronamespace
where {_USERS_OWN}
union all
select typname::text, concat_ws(', ', typbasetype::regtype, pg_get_expr(conbin, 0))
from pg_type t join pg_namespace n on n.oid = typnamespace
left join pg_constraint on contypid = t.oid where typtype = 'd' and {_USERS_OWN}
"""
_READABLE = """
select attrelid, attname from pg_attribute
where attrelid = any(%(tables)s) and attnum > 0 and not attisdropped
  and has_column_privilege(%(role)s, attrelid, attnum, 'select')
"""


@dataclass(frozen=True)
class Attribute:
    type: str
    is_nullable: bool
    is_generated: bool


@dataclass(frozen=True)
class Policy:
    name: str
    is_permissive: bool
    using: str
    roles: list[str]  # none for PUBLIC


@dataclass(eq=False)
class Relation:
    oid: int
    name: Table
    owner: str
    is_secured: bool
    binds_owner: bool
    is_part: bool  # of a partitioned table, or of an extension
    columns: dict[str, Attribute] = field(default_factory=dict)
    primary_key: list[str] = field(default_factory=list)
    unique_keys: list[list[str]] = field(default_factory=list)
    policies: list[Policy] = field(default_factory=list)

    @property
    def sql(self) -> str:
        return ".".join(map(name_in_sql, self.name))


@dataclass(frozen=True, eq=False)
class Function:
    oid: int
    name: str
    language: str
    body: str
    runs_as: str | None  # its owner, if it is SECURITY DEFINER
    settings: list[str]
    is_strict: bool
    returns_rows: bool
    returns: str
    parameter_names: list[str]
    has_plain_parameters: bool
    defaults: str | None
    parameter_types: list[str]
    spelled_types: list[str]
    schema: str
    is_immutable: bool = False


@dataclass(frozen=True)
class DatabaseRole:
    bypasses: bool
    inherits: list[str]  # itself too
    schemas: list[str]  # those that it may use
    is_for_tokens: bool | None  # PostgREST may switch to it; None where there is no PostgREST


def grouped(pairs: Iterable[tuple[K, V]]) -> dict[K, list[V]]:
    found: dict[K, list[V]] = {}
    for key, item in pairs:
        found.setdefault(key, []).append(item)
    return found


def _read_tables(db: Connection) -> dict[Table, Relation]:
    by_oid = {
        oid: Relation(oid, Table(schema, name), *rest)
        for oid, schema, name, *rest in db.execute(_TABLES)
    }
    for oid, name, *rest in db.execute(_COLUMNS, [list(by_oid)]):
        by_oid[oid].columns[name] = Attribute(*rest)
    for oid, is_primary, names in db.execute(_KEYS, [list(by_oid)]):
        by_oid[oid].unique_keys.append(names)
        by_oid[oid].primary_key += names if is_primary else []
    for oid, *rest in db.execute(_POLICIES):
        if oid in by_oid:
            by_oid[oid].policies.append(Policy(*rest))
    return {table.name: table for table in by_oid.values()}


class DatabaseCatalog:
    def __init__(self, db: Connection) -> None:
        self._db = db
        self.settings = Settings(db)
        # So that policies are printed with whole names, and the same for everyone.
        db.execute("set local search_path = ''; set local timezone = 'UTC'")
        self.tables = _read_tables(db)
        self.tables_named = grouped((table.name, one) for table, one in self.tables.items())
        self.views = {
            Table(schema, name): (text, owner) for schema, name, text, owner in db.execute(_VIEWS)
        }
        self.views_named = grouped((view.name, one) for view, one in self.views.items())
        functions = [Function(*row) for row in db.execute(_FUNCTIONS)]
        self.functions = grouped(((one.schema, one.name), one) for one in functions)
        self.functions_named = grouped((one.name, one) for one in functions)
        self.built_in = self._names(_BUILT_IN)
        self.enums = self._names("select typname from pg_type where typtype = 'e'")
        self.schemas = self._names("select nspname from pg_namespace")
        self.grantees = self._names(_GRANTEES)
        self.roles = {
            name: DatabaseRole(*rest) for name, *rest in db.execute(_ROLES, [self.settings.login])
        }
        self.operators = db.execute(_OPERATORS).fetchall()
        self.indirect = grouped(db.execute(_INDIRECT))
        self.live = LiveChanges(db)
        self.misreadings = cache(self.live.misreadings)
        self.prepare = cache(self._prepare)
        self.may_call = cache(self._may_call)
        self.refusal = cache(self._refusal)
        self.faults_in_electric = cache(self._faults_in_electric)
        self._columns_granted = cache(self._read_columns_granted)

    def _names(self, query: str) -> set[str]:
        return {name for (name,) in self._db.execute(query.encode())}

    def _read_columns_granted(self, role: str) -> set[tuple[int, str]]:
        tables = [table.oid for table in self.tables.values()]
        return set(self._db.execute(_READABLE, {"role": role, "tables": tables}))

    def readable(self, role: str, table: Relation, by_name: bool = True) -> list[str]:
        """The columns that a role may select. To name a table also takes the use of its schema."""
        if by_name and table.name.schema not in self.roles[role].schemas:
            return []
        return [name for name in table.columns if (table.oid, name) in self._columns_granted(role)]

    def _may_call(self, role: str, function: Function) -> bool:
        asked = "select where has_function_privilege(%s, %s::oid, 'execute')"
        return bool(self._db.execute(asked, [role, function.oid]).rowcount)

    def policies_for(self, role: str, table: Relation) -> list[Policy] | None:
        """None if PostgreSQL would skip row-level security."""
        held = self.roles[role]
        is_owner = table.owner in held.inherits and not table.binds_owner
        if not table.is_secured or held.bypasses or is_owner:
            return None
        return [p for p in table.policies if not p.roles or set(p.roles) & set(held.inherits)]

    def search_path_of(self, role: str, table: Relation) -> str:
        """The role's own, or else what PostgREST would set, or else the database's."""
        settings = self.settings
        # Supabase's callers have its extensions too.
        usual = "public, extensions" if "extensions" in self.schemas else "public"
        if not settings.is_through_postgrest(role):
            return settings.value(role, "search_path") or f'"$user", {usual}'
        extra = settings.postgrest("db_extra_search_path")
        names = [table.name.schema, *map(str.strip, (usual if extra is None else extra).split(","))]
        path = ", ".join(map(name_in_sql, filter(None, dict.fromkeys(names))))
        return settings.of_role(role).get("search_path", path)

    def _prepare(self, sql: str, *search_path: str) -> list[str] | str:
        """The types of a statement's columns, or the code of PostgreSQL's error. It is not run."""
        db, path = self._db, ", ".join(map(name_in_sql, search_path))
        with db.transaction(force_rollback=True):
            db.execute("select set_config('search_path', %s, true)", [path])
            result = db.pgconn.prepare(b"", sql.encode())
            if code := result.error_field(pq.DiagnosticField.SQLSTATE):
                return code.decode()
            columns = db.pgconn.describe_prepared(b"")
            oids = [columns.ftype(index) for index in range(columns.nfields)]
            asked = f"select {_TYPE} from pg_type t where oid = %s::oid".encode()
            return [db.execute(asked, [oid]).fetchall()[0][0] for oid in oids]

    def _refusal(self, role: str, table: Relation) -> type[psycopg.Error] | None:
        """The error that the role gets for the table whatever its rows, if we may act as it."""
        db, can_act = self._db, False
        try:
            with db.transaction(force_rollback=True):
                path = self.search_path_of(role, table)
                db.execute("select set_config('role', %s, true)", [role])
                db.execute("select set_config('search_path', %s, true)", [path])
                can_act = True
                db.execute(f"explain select from {table.sql}".encode())
        except (errors.InsufficientPrivilege, errors.InvalidObjectDefinition) as error:
            # With a context, it is from a function that the planner tried out with no claims.
            return type(error) if can_act and not error.diag.context else None
        except psycopg.DatabaseError:
            if db.closed:
                raise
        return None

    def _faults_in_electric(self, table: str, where: str) -> list[str]:
        """What the passes of `electric.faults` say against a filter and all of its tables."""
        try:
            return [risk.message for risk in self.live.review(parse_table(table), where).risks]
        except BadSql as error:
            return [str(error)]
