"""Comparing a case's grant with what row-level security shows the same caller.

Both are cursors in one snapshot, which the database walks side by side. Only counts and a few
keys leave it.
"""

import json
import re
from collections.abc import Sequence
from typing import Any

import psycopg
from psycopg import sql

from authz.decision.outcomes import Allow, Deny, Outcome
from authz.decision.request import Request
from authz.electric.identifiers import parse_table
from authz.electric.shape import Grant
from authz.electric.sql import bare
from authz.identity.caller import ANONYMOUS, Caller
from authz.identity.claims import dig
from authz.offline.cases import CaseResult
from authz.offline.evaluator import Evaluator
from authz.offline.explain import as_plain
from authz.offline.scenario import Scenario
from authz.offline.snapshot import SnapshotDatabase
from authz.postgres.exceptions import Unreachable
from authz.postgres.session import Connection, read_only
from authz.rls.database import callers
from authz.rls.database.catalog import DatabaseCatalog, Relation
from authz.rls.database.names import printable
from authz.rls.database.settings import function_call
from authz.settings.model import Config

_WALK = """
do $$ declare
  granted refcursor := 'granted'; visible refcursor := 'visible';
  one text collate "C"; other text collate "C";
  alike bigint := 0; extra bigint := 0; missing bigint := 0;
  extra_keys text[] := '{}'; missing_keys text[] := '{}';
begin
  fetch granted into one; fetch visible into other;
  while one is not null or other is not null loop
    if one = other then
      alike := alike + 1;
      fetch granted into one; fetch visible into other;
    elsif other is null or one < other then
      extra := extra + 1;
      if extra <= 5 then extra_keys := extra_keys || one; end if;
      fetch granted into one;
    else
      missing := missing + 1;
      if missing <= 5 then missing_keys := missing_keys || other; end if;
      fetch visible into other;
    end if;
  end loop;
  perform set_config('electric_authz.result', json_build_object(
    'in_both', alike, 'only_in_shape', extra, 'only_in_database', missing,
    'keys_only_in_shape', extra_keys, 'keys_only_in_database', missing_keys)::text, true);
end $$
"""
_NOTHING = "select null::text where false"


class Comparison:
    def __init__(
        self,
        config: Config,
        db: Connection,
        convention: dict[str, Any],
        url: str,
        limit: float,
        needs_rows: bool,
    ) -> None:
        """The catalog is read through `db`, which must stay open. Raises Unsettled."""
        self._config, self._catalog = config, DatabaseCatalog(db)
        self._convention = callers.settled(callers.Convention(**convention), self._catalog)
        self._url, self._limit, self._needs_rows = url, limit, needs_rows

    async def __call__(
        self, result: CaseResult, request: Request, scenario: Scenario, first: Outcome
    ) -> None:
        # A connection for each: a setting that was once set is never null again.
        with read_only(self._url, self._limit) as db:
            async with Evaluator(self._config, database=SnapshotDatabase(db)) as evaluator:
                outcome = await evaluator.decide(request, scenario)
            result.facts = as_plain(outcome.record.learned.facts)
            # An outage grants no rows, and must not pass for a denial.
            if isinstance(outcome, Deny) and outcome.status >= 500:
                if evaluator.has_outage:
                    raise Unreachable(f"an authorizer's statement cannot be run. {outcome.message}")
                if isinstance(first, Allow) or first.status < 500:
                    result.failures.append(f"it cannot be compared. {outcome.message}")
                    return
            # With this off, a role that policies bind gets an error, not fewer rows.
            db.execute("set local row_security = off; set local search_path = public")
            grant = outcome.record.grant if isinstance(outcome, Allow) else None
            shape = self._config.shapes.get(outcome.record.shape)
            named = grant.table if grant else parse_table(shape.table) if shape else None
            if named in self._catalog.tables:
                caller = scenario.caller or ANONYMOUS
                self._compare(db, result, self._catalog.tables[named], grant, caller, request)
            elif named:
                result.failures.append(f"the database has no table {printable(str(named))}")

    def _role_of(self, caller: Caller) -> str | None:
        convention = self._convention
        if caller.is_anonymous and convention.anon:
            return convention.anon
        name = convention.role or convention.role_path.of(caller.claims, convention.anonymous)
        role = self._catalog.roles.get(name) if isinstance(name, str) else None
        if role and convention.token_roles:
            return name if name in (*convention.token_roles, convention.anonymous) else None
        is_named = convention.role or name == convention.anon
        return name if role and (is_named or role.is_for_tokens is not False) else None

    def _compare(
        self,
        db: Connection,
        result: CaseResult,
        table: Relation,
        grant: Grant | None,
        caller: Caller,
        request: Request,
    ) -> None:
        role = self._role_of(caller)
        settings = self._settings(caller, request, role, table) if role else None
        if not callers.is_exposed(table, role, self._catalog, self._convention):
            settings = None
            result.notes.append("PostgREST does not expose this table's schema")
        hooks = callers.hooks_of(self._catalog, self._convention)
        readable = self._catalog.readable(role, table) if role else []
        key = table.primary_key or _substitute_key(db, table, role, readable)
        try:
            try:
                rows = _walk(db, table, key, grant, settings, hooks)
            except psycopg.Error as error:
                if isinstance(error, psycopg.errors.QueryCanceled) or db.closed:
                    raise
                rows = _walk(db, table, key, grant, None)
                result.notes.append(f"the database refuses this caller: {type(error).__name__}")
        except psycopg.errors.QueryCanceled:
            raise Unreachable(f"a comparison took over {self._limit:g}s; raise --timeout") from None
        except psycopg.errors.InsufficientPrivilege:
            raise Unreachable(
                f"the role of --database must read all of {printable(table.sql)}, and what its "
                "rules read: it needs SELECT, and to own them or have BYPASSRLS"
            ) from None
        except (psycopg.DataError, psycopg.ProgrammingError) as error:  # its text may hold a value
            result.failures.append(f"the shape's filter fails with {type(error).__name__}")
            return
        _describe(result, rows, needs_rows=self._needs_rows and bool(grant))
        if role is None:
            result.notes.append("this caller has no database role: give a role claim, or --role")
        elif self._catalog.policies_for(role, table) is None:
            result.notes.append(f"no row-level security holds for {printable(role)} on this table")
        given = (grant.columns or grant.queryable_columns or table.columns) if grant else ()
        if readable and (hidden := sorted(set(given) - set(readable))):
            result.failures.append(f"only the shape gives {printable(', '.join(hidden))}")

    def _settings(
        self, caller: Caller, request: Request, role: str, table: Relation
    ) -> dict[str, str]:
        claims = caller.claims if self._convention.role else {**caller.claims, "role": role}
        headers = {name.decode(): value.decode() for name, value in request.headers.items()}
        found: dict[str, Any] = {callers.CLAIMS: claims, callers.HEADERS: headers}
        plain = (name for name in claims if re.fullmatch(r"[a-z_][a-z0-9_]*", name))
        found |= {callers.ONE_CLAIM + name: claims[name] for name in plain}
        for setting, path in self._convention.settings.items():
            found[setting] = dig(claims, path)
        texts = {
            k: v if isinstance(v, str) else json.dumps(v) for k, v in found.items() if v is not None
        }
        path = self._catalog.search_path_of(role, table)
        fixed = {callers.METHOD: "GET", "search_path": path, "row_security": "on", "role": role}
        return texts | self._catalog.settings.of_meaning(role) | fixed


def _substitute_key(
    db: Connection, table: Relation, role: str | None, readable: list[str]
) -> list[str]:
    """A row's address, or its values where the role has grants on columns alone."""
    asked = db.execute("select has_table_privilege(%s, %s::oid, 'select')", [role, table.oid])
    return readable if readable and not asked.fetchall()[0][0] else ["tableoid", "ctid"]


def _walk(
    db: Connection,
    table: Relation,
    names: list[str],
    grant: Grant | None,
    settings: dict[str, str] | None,
    hooks: Sequence[str] = (),
) -> dict[str, Any]:
    key = ", ".join(sql.Identifier(name).as_string() for name in names)
    select = f'select row({key})::text collate "C" from {sql.Identifier(*table.name).as_string()}'
    cursor = psycopg.RawCursor(db)
    with db.transaction():
        granted = f"{select} where ({bare(grant.where or 'true')})" if grant else _NOTHING
        params = grant.params if grant else ()
        db.execute("set local timezone = 'UTC'")  # as Electric reads a filter's values
        cursor.execute(f"declare granted cursor for {granted} order by 1".encode(), params)
        for name, value in (settings or {}).items():
            try:
                db.execute("select set_config(%s, %s, true)", [name, value])
            except psycopg.errors.InsufficientPrivilege:
                wanted = f"a member of {value}" if name == "role" else f"able to set {name}"
                raise Unreachable(f"the role of --database must be {printable(wanted)}") from None
        for hook in hooks if settings else ():
            db.execute(f"select {function_call(hook)}".encode())
        visible = select if settings else _NOTHING
        cursor.execute(f"declare visible cursor for {visible} order by 1".encode())
        db.execute(_WALK)
        (rows,) = db.execute("select current_setting('electric_authz.result')::json").fetchall()[0]
    if not table.primary_key:
        rows |= {"keys_only_in_shape": [], "keys_only_in_database": []}
    return dict(rows)


def _describe(result: CaseResult, rows: dict[str, Any], needs_rows: bool) -> None:
    result.rows = rows
    for side, remarks in (("shape", result.failures), ("database", result.notes)):
        if count := rows[f"only_in_{side}"]:
            keys = rows[f"keys_only_in_{side}"]
            shown = [*keys, "..."] if count > len(keys) else keys
            listed = ": " + printable(" ".join(shown)) if keys else ""
            remarks.append(f"rows that only the {side} gives: {count}{listed}")
    if needs_rows and not (rows["in_both"] or rows["only_in_shape"]):
        result.failures.append("it met no row, so it proves nothing; give this caller one")
