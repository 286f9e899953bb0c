"""Checking a policy against a database's schema. Filters are parsed there, and never run."""

from collections.abc import Iterator
from itertools import starmap
from typing import NamedTuple

import psycopg
from psycopg import pq, sql
from pydantic import SecretStr

from authz.decision.grants.schemas.databases import urls_in
from authz.decision.grants.schemas.risks import GrantRisk, from_misread
from authz.diagnosis.live_changes import LiveChanges
from authz.electric.filters import joined, statement_placeholders
from authz.electric.identifiers import Table, parse_table
from authz.electric.sql import bare
from authz.electric.subquery_tables import qualified, unqualified_tables
from authz.loader.risks.risk import Risk
from authz.loader.shape_checks import sources_of
from authz.policy.authorizers.postgres import search_path
from authz.policy.expressions import Expression, Failed
from authz.postgres import row_security
from authz.postgres.session import Connection, connect
from authz.postgres.tables import Columns, columns_of
from authz.settings.authorizers import PostgresAuthorizer
from authz.settings.findings import Location, Problems, nearest, under
from authz.settings.issuers import Issuer, KeyFromIssuer, PostgresIssuer
from authz.settings.model import Config, Gatekeeper
from authz.settings.section import reveal
from authz.settings.shapes import Rule, Shape

Finding = tuple[Location, str]

# Of the schemas that have a table, one for each way in which it and the tables of its subqueries
# are built: there may be thousands.
_IN_ANY_SCHEMA = """
select min(nspname::text) from (
  select n.nspname, array_agg((c.relname, c.relkind, c.relpersistence, c.relreplident,
    c.relhassubclass,
    array(select (a.attname, t.typname, a.atttypmod, a.attnotnull, a.attcollation)::text
      from pg_attribute a join pg_type t on t.oid = a.atttypid
      where a.attrelid = c.oid and a.attnum > 0 order by a.attnum),
    (select indkey::text from pg_index where indrelid = c.oid and indisprimary)
    )::text order by c.relname) as definitions
  from pg_class c join pg_namespace n on n.oid = c.relnamespace
  where c.relname = any(%(all)s) and c.relkind in ('r', 'p')
    and n.nspname !~ '^pg_' and n.nspname <> 'information_schema'
  group by n.nspname having bool_or(c.relname = %(own)s)) found
group by definitions order by 1
"""
_ROLE = "select from pg_roles where rolname = %s"


class _Fault(NamedTuple):
    at: Location
    message: str
    code: str = ""  # if it is a risk
    shape: str = ""


class ParsedQuery(NamedTuple):
    faults: list[str]
    columns: list[str]


def examine(config: Config, url: str) -> tuple[list[Finding], list[Risk]]:
    """The mistakes, and the risks that are not accepted. Raises Unreachable."""
    with connect(url, autocommit=True) as db:
        db.execute("set default_transaction_read_only = on")
        db.execute("set statement_timeout = '10s'; set jit = off")
        db.execute("set search_path = public")  # where Electric looks for unqualified tables
        found = list(_check(config, LiveChanges(db)))
        mistakes = [(at, message) for at, message, code, _ in found if not code]
        risks = [Risk(code, at, message, (shape,)) for at, message, code, shape in found if code]
        return [*mistakes, *_statements(config, db)], risks  # last, as they set search_path


def _check(config: Config, live: LiveChanges) -> Iterator[_Fault]:
    tables = columns_of(live.db)
    for name, shape in config.shapes.items():
        own, tried = parse_table(shape.table), _tables_of(shape, live.db)
        at = ("shapes", name, "table")
        if any(rule.schema_ for rule in shape.rules) and not any(tried.values()):
            yield _Fault(at, f"no schema has a table {own.name}")
        for table in tried:
            if table not in tables:
                advice = nearest(str(table), [str(other) for other in tables])
                yield _Fault(at, f"the database has no table {table}{advice}")
                continue
            place = "" if table == own else f"in schema {table.schema}: "
            for fault in _on_table(config, name, table, tried[table], tables[table], live):
                yield fault._replace(message=place + fault.message, shape=name)


def _tables_of(shape: Shape, db: Connection) -> dict[Table, bool]:
    """Each with whether a rule's `schema` may pick it."""
    own = parse_table(shape.table)
    found = {own: False} if not all(rule.schema_ for rule in shape.rules) else {}
    if any(rule.schema_ for rule in shape.rules):
        wheres = [where for rule in shape.rules if rule.schema_ for where in rule.wheres]
        others = [one.relname for where in wheres for one in unqualified_tables(where)]
        schemas = db.execute(_IN_ANY_SCHEMA, {"own": own.name, "all": [own.name, *others]})
        found |= {Table(schema, own.name): True for (schema,) in schemas}
    return found


def _on_table(
    config: Config, name: str, table: Table, is_picked: bool, columns: Columns, live: LiveChanges
) -> Iterator[_Fault]:
    shape = config.shapes[name]
    yield from starmap(_Fault, under(("shapes", name), _columns(shape, columns)))
    of_table = _risks(config, live, table, None, shape.accept)
    yield from (_Fault(("shapes", name, "table"), one.message, one.code) for one in of_table)
    for index, rule in enumerate(shape.rules):
        if not (is_picked if rule.schema_ else table == parse_table(shape.table)):
            continue
        at = config.rule_location(name, index)
        faults = list(starmap(_Fault, under(at, _wheres(live.db, table, rule))))
        if rule.wheres and not faults:
            where = _as_sent(joined(*rule.wheres) or "", table, rule)  # Electric gets them as one
            risks = _risks(config, live, table, where, shape.accept)
            faults += (_Fault(at, one.message, one.code) for one in risks if one not in of_table)
        place = f"for shape {name}: " if shape.rule_set else ""
        for fault in (*starmap(_Fault, under(at, _columns(rule, columns))), *faults):
            yield fault._replace(message=place + fault.message)


def _risks(
    config: Config, live: LiveChanges, table: Table, where: str | None, accepted: list[str]
) -> list[GrantRisk]:
    """With those that `serve` would find, as it may know less than the database shows."""
    found = list(map(from_misread, live.review(table, where, accepted).risks))
    if found or urls_in(config):
        return found
    advice = "accept this: the database rules it out, but the policy names none for `serve` to ask"
    unseen = map(from_misread, live.risks_without_database(table, where, accepted))
    return [risk._replace(remedy=advice) for risk in unseen]


def _columns(part: Shape | Rule, columns: Columns) -> Problems:
    primary_key = [name for name, is_key in columns.items() if is_key]
    for key, names in (("columns", part.columns), ("queryable_columns", part.queryable_columns)):
        for name in names or ():
            if name not in columns:
                yield (key,), f"the table has no column {name}{nearest(name, list(columns))}"
        if names and (missing := [name for name in primary_key if name not in names]):
            yield (key,), f"Electric needs the primary key; add {', '.join(missing)}"


def _as_sent(where: str, table: Table, rule: Rule) -> str:
    return qualified(where, table.schema) if rule.schema_ else where


def _wheres(db: Connection, table: Table, rule: Rule) -> Problems:
    wheres: dict[Location, str | None] = {("where",): rule.where}
    wheres |= {("and", n, "where"): one.where for n, one in enumerate(rule.and_)}
    for at, written in wheres.items():
        if written:
            where = bare(_as_sent(written, table, rule))
            query = f"select from {sql.Identifier(*table).as_string()} where ({where})"
            yield from ((at, message) for message in _prepared(db, query).faults)


def _statements(config: Config, db: Connection) -> Problems:
    for index, issuer in enumerate(config.issuers):
        if isinstance(issuer, PostgresIssuer):
            text, role = issuer.postgres.sql, _role_in(db, issuer.postgres.url)
            for fault in _statement(db, text).faults or _hidden(db, text, role, {}):
                yield ("issuers", index, "postgres", "sql"), fault
    for name, one in config.authorizers.items():
        if isinstance(one, PostgresAuthorizer):
            yield from _authorizer(config, name, one, db)


def _authorizer(config: Config, name: str, one: PostgresAuthorizer, db: Connection) -> Problems:
    at = ("authorizers", name)
    role = one.role or _role_in(db, one.postgres)
    if one.role and not db.execute(_ROLE, [one.role]).fetchall():
        role = None
        yield (*at, "role"), "the database has no such role"
    path = Expression(one.settings.get("search_path", '"public"'))
    if path.variables:  # only a request can tell what its names mean
        return
    try:
        schemas = str(search_path(path, path.value({})))
        db.execute("select set_config('search_path', %s, false)", [schemas])
    except (Failed, psycopg.DataError):
        yield (*at, "settings", "search_path"), "must be text, such as '\"app, public\"'"
        return
    faults, columns = _statement(db, one.sql)
    for fault in faults or _hidden(db, one.sql, role, one.settings):
        yield (*at, "sql"), fault
    if not faults:
        yield from missing_columns(config, name, columns)


def missing_columns(config: Config, authorizer: str, columns: list[str]) -> Problems:
    """Expressions that read a column which the authorizer's statement does not return."""
    readers = dict([*_readers_of(config, authorizer), *_rule_readers_of(config, authorizer)])
    for at, text in readers.items():
        for name in sorted(Expression(text, answered=True).columns - set(columns)):
            advice = nearest(name, columns) or f"; it has {', '.join(columns)}"
            yield at, f"the statement of {authorizer} has no column {name}{advice}"


def _readers_of(config: Config, authorizer: str) -> Iterator[tuple[Location, str]]:
    """The expressions outside the rules that see its answer."""
    for name, fact in config.facts.items():
        if fact.authorizer == authorizer:
            yield ("facts", name, "value"), fact.value
    askers: dict[Location, Issuer | Gatekeeper | None] = {("gatekeeper",): config.gatekeeper}
    for index, issuer in enumerate(config.issuers):
        askers["issuers", index] = issuer
        if isinstance(issuer, KeyFromIssuer) and (key := issuer.key_from).authorizer == authorizer:
            yield ("issuers", index, "key_from"), key.secret or key.public_key or ""
    for at, asker in askers.items():
        if asker and asker.ask and asker.ask.authorizer == authorizer:
            yield (*at, "ask", "allow"), asker.ask.allow or ""


def _rule_readers_of(config: Config, authorizer: str) -> Iterator[tuple[Location, str]]:
    for name, shape in config.shapes.items():
        for index, rule in enumerate(shape.rules):
            if rule.ask and rule.ask.authorizer == authorizer:
                at = config.rule_location(name, index)
                yield from (((*at, *one.at), one.text) for one in sources_of(rule, config))


def _role_in(db: Connection, url: SecretStr | None) -> str | None:
    """The role that the service will have, which need not be ours. None if it is not known."""
    try:
        given = psycopg.conninfo.conninfo_to_dict(reveal(url) or "")
    except psycopg.Error:  # it is not set here
        return None
    user = str(given.get("user", db.info.user))
    if user == db.info.user:  # which a pooler may have mapped to another
        return str(db.execute("select current_user").fetchall()[0][0])
    return user if db.execute(_ROLE, [user]).fetchall() else None


def _hidden(db: Connection, text: str, role: str | None, settings: dict[str, str]) -> list[str]:
    """A fault for each table that the statement would take for empty."""
    chosen = settings.get("row_security", "")
    is_off = chosen.strip("'\"").lower() in ("off", "false")
    if not role or (chosen and not is_off):
        return []
    cursor = psycopg.RawCursor(db)
    found = cursor.execute(row_security.READS.encode(), [bare(text)]).fetchall()
    reads, _, catches_errors = found[0]
    with db.transaction():
        _statement(db, text)  # which locks its tables
        params = [reads, row_security.is_as_caller(settings), role, True, catches_errors]
        tables = cursor.execute(row_security.UNDER_POLICIES.encode(), params).fetchall()
    if is_off:
        remedy = f"give {role} BYPASSRLS, as row_security is off"
        return [f"row-level security applies to {name}; {remedy}" for name, _ in tables]
    return [row_security.hidden_rows(name) for name, is_hidden in tables if is_hidden]


def _statement(db: Connection, text: str) -> ParsedQuery:
    return _prepared(db, f"select * from ({bare(text)}) given")  # as it is run


def _prepared(db: Connection, query: str) -> ParsedQuery:
    result = db.pgconn.prepare(b"", query.encode())
    if result.status != pq.ExecStatus.COMMAND_OK:
        fields = (pq.DiagnosticField.MESSAGE_PRIMARY, pq.DiagnosticField.MESSAGE_HINT)
        said = [text.decode() for text in map(result.error_field, fields) if text]
        return ParsedQuery(["PostgreSQL refuses it: " + ". ".join(said)], [])
    described, faults = db.pgconn.describe_prepared(b""), []
    columns = [(described.fname(index) or b"").decode() for index in range(described.nfields)]
    if len(set(columns)) < len(columns):
        faults.append("two of its columns have one name; tell them apart with AS")
    types = [described.param_type(index) for index in range(described.nparams)]
    arrays = {oid for (oid,) in db.execute("select oid from pg_type where typcategory = 'A'")}
    for n, as_array in statement_placeholders(query).items():
        if n <= len(types) and types[n - 1] in arrays and not as_array:
            faults.append(f"${n} is an array here; mark it with a cast, such as ${n}::text[]")
    return ParsedQuery(faults, columns)
