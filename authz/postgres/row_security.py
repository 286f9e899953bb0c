"""Finding the tables whose row-level security hides their rows from a statement.

PostgreSQL answers such a statement as if the table were empty, so a ban would not be found. With
`row_security` off it fails instead, but it then also fails for a role that a policy lets in. These
two queries tell the cases apart.
"""

from collections.abc import Iterable

_OF_EXTENSIONS = ("pg_", "plpgsql.", "hnsw.", "ivfflat.", "postgis.")
# Each name outside comments and literals, with the word or sign before it.
_NAME = (
    r"--[^\n]*|/\*(?:[^*]|\*+[^*/])*\*+/|'[^']*'|"
    r"(?:(\m(?:from|join|table)\M|[,(])\s*(?:only\s+)?)?"
    r'(?:("[^"]+"|[\w$]+)\.)?("[^"]+"|[\w$]+)(\s*(?=\())?'
)
_NAMES = f"""
select lower(m[1]) as before, m[4] is not null as is_call,
  coalesce(substring(m[2], '^"(.*)"$'), lower(m[2])) as schema,
  coalesce(substring(m[3], '^"(.*)"$'), lower(m[3])) as name
from regexp_matches(body, $re${_NAME}$re$, 'gi') m where m[3] is not null
"""

# For the statement $1: the names that may be tables, in it and in the functions and views that it
# leads to, each with the role that would read it. The statement's own role is 0. Then, whether
# one of those functions could defeat `off`, by catching its error or setting row_security.
# Last, whether one catches any error.
READS = f"""
with recursive texts(body, runner, reader) as (
  select $1::text collate "C", 0::oid, 0::oid
  union
  select inside.* from texts, lateral (select distinct * from ({_NAMES}) n) word, lateral (
    select case when prosrc = '' then pg_get_functiondef(p.oid)
      else prosrc || ' ' || coalesce(proconfig::text, '') end, who, who
    from pg_proc p join pg_namespace n on n.oid = pronamespace,
      lateral (select case when prosecdef then proowner else runner end) runs_as(who)
    where is_call and proname = word.name::name and nspname = coalesce(word.schema, nspname)
      and nspname <> 'pg_catalog'
    union all
    select pg_get_viewdef(c.oid), runner,
      case when reloptions::text ~* 'security_invoker=(t|on|y|1)' then runner else relowner end
    from pg_class c join pg_namespace n on n.oid = relnamespace
    where before is not null and relkind = 'v' and relname = word.name::name
      and nspname = coalesce(word.schema, nspname)) inside)
select coalesce(json_agg(found), '[]')::text,
  exists (select from texts
    where body ~* 'exception.*when.*(others|privilege|42501|access_rule|42000)|row_security'),
  exists (select from texts where body ~* 'exception.*when')
from (
  select schema, name, reader, bool_or(before in ('from', 'join')) as is_surely_read,
    string_agg(distinct substring(body, 'search_path=[^}}]*'), ' ') as own_path
  from texts, lateral ({_NAMES}) word
  where before is not null and not is_call group by 1, 2, 3) found
"""

# The tables whose policies apply to a statement: each one's name, and whether its rows are hidden.
# The transaction's locks tell which tables were really read. One that READS did not find was read
# by a policy or by SQL that is built as text; with no caller, it counts as the statement's own.
# $1 is the names from READS, $2 whether the statement runs as the caller, $3 its role if that is
# not the current one, and $4 whether it was only parsed, so that its functions have locked nothing.
# $5 is the last value of READS, and `electric_authz.path` holds the statement's schemas.
UNDER_POLICIES = """
with reads as (
  select * from json_to_recordset($1::json)
    as (schema name, name name, reader oid, is_surely_read bool, own_path text)),
tables as (
  select relation from pg_locks where pid = pg_backend_pid() and locktype = 'relation'
  union
  -- A block that ends in an error gives its locks back, so then the names must do.
  select c.oid from reads join pg_class c on relname = name
  join pg_namespace n on n.oid = relnamespace
  where $5::bool and (nspname = schema or schema is null and (strpos(own_path, nspname) > 0
    or nspname = any(nullif(current_setting('electric_authz.path', true), '')::name[])))
  union
  select to_regclass(concat_ws('.', quote_ident(schema), quote_ident(name))) from reads
  where $4::bool and is_surely_read and (schema is null or exists (
    select from pg_namespace where nspname = schema and has_schema_privilege(oid, 'usage'))))
select distinct relname::text, (
  select (bool_or(polpermissive and is_meant) and bool_and(polpermissive or is_meant)) is not true
  from pg_policy p, pg_get_expr(polqual, polrelid) test, lateral (
    -- With no caller, a policy that asks who the caller is shows the wrong rows.
    select test = 'true' or test <> 'false' and ($2::bool or (
      r.oid = any(polroles) and test !~ 'current_setting|SELECT|USER|ROLE' and not exists (
        select from pg_depend where classid = 'pg_policy'::regclass and objid = p.oid
          and refclassid = 'pg_proc'::regclass)))) judged(is_meant)
  where polrelid = c.oid and polcmd in ('r', '*') and polqual is not null and exists (
    select from unnest(polroles) named where named = 0 or pg_has_role(r.oid, named, 'usage')))
from pg_class c
left join reads on name = relname
  and (schema is null or quote_ident(schema) = relnamespace::regnamespace::text)
join pg_roles r on r.oid = coalesce(
  nullif(reader, 0), quote_ident(coalesce($3::text, current_user))::regrole)
where c.oid = any(array(select relation from tables)) and relrowsecurity
  and (reads.name is not null or not ($2 or $4 or relispartition))
  and not (rolsuper or rolbypassrls)
  and (relforcerowsecurity or not pg_has_role(r.oid, relowner, 'usage'))
order by 1
"""


def is_as_caller(settings: Iterable[str]) -> bool:
    """Only a setting of the app's own can tell a policy who the caller is."""
    return any("." in name and not name.startswith(_OF_EXTENSIONS) for name in settings)


def hidden_rows(table: str) -> str:
    return (
        f"row-level security hides the rows of {table} from the role that reads "
        "them; if it should see them all, give it BYPASSRLS, or a policy FOR SELECT TO it "
        "USING (true); if they are meant to be hidden, set row_security to on in settings"
    )
