"""Databases with row-level security, and a generator of policies, rows and callers for them."""

import asyncio
import contextlib
import json
import secrets
import uuid

import psycopg
from psycopg.conninfo import conninfo_to_dict, make_conninfo

from authz.decision.outcomes import Allow
from authz.offline.evaluator import Evaluator
from authz.offline.scenario import Scenario, caller_with, request_with
from authz.offline.snapshot import SnapshotDatabase
from authz.postgres.session import read_only
from authz.rls.database.callers import Convention
from authz.rls.database.catalog import DatabaseCatalog
from authz.rls.drafting.draft import Draft
from authz.rls.writing.first_policy import preamble_for
from authz.rls.writing.risky_rules import files_without_risks
from tests.support.core import load_text
from tests.support.dice import Dice

ANN, BOB = (str(uuid.UUID(int=n)) for n in (1, 2))
ROLES = ("anon", "authenticated", "staff", "keeper")
LIKE_SUPABASE = """
create schema auth;
grant usage on schema auth, public to public;
create function auth.jwt() returns jsonb language sql stable
  return current_setting('request.jwt.claims', true)::jsonb;
create function auth.uid() returns uuid language sql stable
  return (current_setting('request.jwt.claims', true)::jsonb ->> 'sub')::uuid;
create function auth.role() returns text language sql stable
  return current_setting('request.jwt.claims', true)::jsonb ->> 'role';
alter default privileges in schema public grant select on tables to anon, authenticated;
"""


def run(url, statements):
    with psycopg.connect(url, autocommit=True) as db:
        db.execute(statements.encode())


def set_for(url, role, setting):
    """In this database alone, as every test shares the roles. With no role, for everyone there."""
    database = f"database {conninfo_to_dict(url)['dbname']}"
    run(url, f"alter {f'role {role} in {database}' if role else database} set {setting}")


@contextlib.contextmanager
def scratch_database(server, prelude=LIKE_SUPABASE):
    name = f"authz_{secrets.token_hex(4)}"
    for role in ROLES:
        with contextlib.suppress(psycopg.errors.DuplicateObject):
            run(server, f"create role {role}")
    run(server, "grant authenticated to staff")
    run(server, f"create database {name} encoding utf8 template template0")
    run(
        server,
        f"alter database {name} set jit = off; alter database {name} set max_stack_depth = '200kB'",
    )
    try:
        run(url := make_conninfo(server, dbname=name), prelude)
        yield url
    finally:
        run(server, f"drop database {name} with (force)")


class Drafting:
    """A database's draft, as written to a file and loaded again."""

    def __init__(self, url, **convention):
        self.url = url
        with read_only(url, 30) as db:
            catalog = DatabaseCatalog(db)
            found = Draft(catalog, Convention(**convention))
        files = files_without_risks(found, preamble_for(catalog))
        self.text = files.policy(preamble_for(catalog))
        self.config = load_text(self.text, need_secrets=False)
        self.tables = {files.names[one.table]: one for one in found.tables}

    def outcomes(self, claims, headers=None):
        scenario, sent = Scenario(caller_with(self.config, claims, None)), (headers or {}).items()

        async def decide(db):
            async with Evaluator(self.config, database=SnapshotDatabase(db)) as evaluator:
                requests = {name: request_with(f"/shapes/{name}", sent) for name in self.tables}
                return {name: await evaluator.decide(r, scenario) for name, r in requests.items()}

        with read_only(self.url, 30) as db:
            return asyncio.run(decide(db))

    def grants(self, claims, headers=None):
        """Each shape's grant for this caller, or None."""
        outcomes = self.outcomes(claims, headers)
        return {n: o.record.grant if isinstance(o, Allow) else None for n, o in outcomes.items()}

    def rows(self, claims, headers=None):
        return self.rows_of(self.outcomes(claims, headers))

    def rows_of(self, outcomes):
        found = {name: set() for name in outcomes}
        with psycopg.connect(self.url, cursor_factory=psycopg.RawCursor) as db:
            for name, outcome in outcomes.items():
                if isinstance(outcome, Allow):
                    grant = outcome.record.grant
                    source = f"{grant.table} where {grant.where or 'true'}"
                    found[name] = _ids(db, source, grant.params)
        return found

    def rows_by_the_database(self, claims, headers=None, in_functions=frozenset()):
        """What PostgREST would show. A query that is refused, or recurses, shows nothing.

        `in_functions` is the outcome where a function's body brings that about.
        """
        claims = {"role": "anon", **(claims or {})}
        settings = {
            "request.jwt.claims": json.dumps(claims),
            "request.headers": json.dumps(headers or {}),
        }
        settings |= {"app.org": str(claims["org"])} if claims.get("org") is not None else {}
        found = {}
        with psycopg.connect(self.url, cursor_factory=psycopg.RawCursor) as db:
            for setting in (settings | {"role": claims["role"]}).items():
                db.execute("select set_config($1, $2, true)", setting)
            for name, one in self.tables.items():
                try:
                    with db.transaction():
                        found[name] = _ids(db, one.table.name)
                except (
                    psycopg.errors.CardinalityViolation
                ):  # an accident of the rows, not a refusal
                    found[name] = None
                except (
                    psycopg.errors.InsufficientPrivilege,
                    psycopg.errors.InvalidObjectDefinition,
                    psycopg.errors.StatementTooComplex,
                    psycopg.errors.AmbiguousColumn,
                    psycopg.errors.RaiseException,
                ) as error:
                    found[name] = in_functions if error.diag.context else set()
        return found


def _ids(db, source, params=()):
    return {row[0] for row in db.execute(f"select id from {source}", params)}


COLUMNS = {
    "uuid": ["owner"],
    "int": ["id", "org", "ref"],
    "text": ["tag", "label"],
    "bool": ["flag"],
    "mood": ["mood"],
}
CONSTANTS = {
    "uuid": [f"'{ANN}'::uuid", f"'{BOB}'::uuid"],
    "int": ["1", "2", "3"],
    "text": ["'a'", "'b'", "'it''s ${X}'", "'1'", "'authenticated'"],
    "bool": ["true", "false"],
    "mood": ["'glad'::mood", "'sad'::mood"],
}
OF_THE_CALLER = {
    "uuid": ["auth.uid()", "(select auth.uid())"],
    "int": ["(auth.jwt() ->> 'org')::int", "current_setting('app.org', true)::int"],
    "text": [
        "auth.jwt() ->> 'tag'",
        "auth.jwt() -> 'app' ->> 'a plan'",
        "auth.role()",
        "auth.uid()::text",
        "current_setting('request.headers', true)::json ->> 'x-tag'",
    ],
    "bool": ["(auth.jwt() ->> 'admin')::bool"],
    "mood": ["'glad'::mood"],
}


class Generator(Dice):
    """Tables read earlier ones, and now and then any, which may recurse."""

    def __init__(self, seed, prefix="t", tables=6):
        super().__init__(seed)
        self.prefix = prefix
        self.names = [f"{prefix}{n}" for n in range(tables)]
        self.readable, self.functions = [], []

    def schema(self):
        statements = [self.table(name) for name in self.names]
        for index, name in enumerate(self.names):
            self.readable = self.names if index and self.chance(0.05) else self.names[:index]
            statements += [self.function(f"{name}_f{n}") for n in range(2 * bool(index))]
            statements += [self.policy(name, n) for n in range(self.pick(1, 1, 2, 3))]
        return ";\n".join(statements)

    def table(self, name):
        kinds = [kind for kind, names in COLUMNS.items() for column in names if column != "id"]
        rows = (
            f"({n}, {', '.join(self.pick('null', *CONSTANTS[kind]) for kind in kinds)})"
            for n in range(1, 9)
        )
        statements = [
            f"create table {name} (id int primary key, owner uuid, org int, ref int, tag text, label varchar(20), flag bool, mood mood)",
            f"insert into {name} values {', '.join(rows)}",
            f"alter table {name} enable row level security",
            f"grant select on {name} to keeper",
        ]
        for share, statement in [
            (0.08, "revoke select on {} from anon"),
            (0.08, "revoke select on {0} from anon; grant select (id, org, owner) on {0} to anon"),
            (0.3, "alter table {} owner to keeper"),
            (0.3, "alter table {} force row level security"),
        ]:
            statements += [statement.format(name)] * self.chance(share)
        return ";\n".join(statements)

    def policy(self, table, number):
        kind = "restrictive" if number and self.chance(0.3) else "permissive"
        command = self.pick("select", "select", "select", "all", "update" if number else "all")
        roles = self.pick("public", "public", "public", "authenticated", "anon, staff")
        using = self.condition([table], 2)
        return (
            f"create policy p{number} on {table} as {kind} for {command} to {roles} using ({using})"
        )

    def function(self, name):
        table = self.pick(*self.readable)
        returns = self.pick("bool", "bool", "bool", "setof int", "int[]", "text")
        where, key = self.condition(["f"], 0), self.pick("org", "id")
        query = {
            "bool": f"select exists (select from {table} f where f.{key} = given and {where})",
            "setof int": f"select ref from {table} f where {where}",
            "int[]": f"select array_agg(ref) from {table} f where {where}",
            "text": f"select tag from {table} f where id = $1 and {where}",
        }[returns]
        language, body = self.pick(("sql", query), ("plpgsql", self.procedure(query, returns)))
        self.functions.append((name, returns))
        how = f"language {language} stable security {self.pick('invoker', 'definer', 'definer')}"
        how += " strict" * self.chance(0.1)
        owner = f"; alter function {name} owner to keeper" * self.chance(0.4)
        return f"create function {name}(given int default 1) returns {returns} {how} as $body$ {body} $body${owner}"

    def procedure(self, query, returns):
        """Some can be followed step by step. One with a loop can only be called."""
        if returns == "setof int":
            return f"begin {self.pick('', 'perform 1;')} return query {query}; end"
        test = self.pick("given = 2", "auth.jwt() ->> 'tag' = 'a'", "auth.uid() is null")
        early = self.pick("true", "false", "null") if returns == "bool" else "null"
        return self.pick(
            f"begin return ({query}); end",
            f"declare it {returns}; begin for n in 1..2 loop it := ({query}); end loop; return it; end",
            f"begin if {test} then return {early}; end if; return ({query}); end",
            f"declare it {returns} := {early}; begin if {test} then {query} into it; end if; return it; end",
        )

    def column(self, kind, rows):
        return f"{rows[-1] if self.chance(0.95) else self.pick(*rows)}.{self.pick(*COLUMNS[kind])}"

    def value(self, kind, rows):
        caller, constant = self.pick(*OF_THE_CALLER[kind]), self.pick(*CONSTANTS[kind])
        return self.pick(
            *[f"({caller})"] * 5,
            *[constant] * 3,
            self.column(kind, rows),
            f"coalesce({self.pick(caller, self.column(kind, rows))}, {constant})",
            f"nullif({caller}, {constant})",
        )

    def comparison(self, rows):
        kind = self.pick("uuid", "uuid", "int", "int", "text", "text", "bool", "mood")
        left = self.column(kind, rows) if self.chance(0.8) else self.value(kind, rows)
        right, no = self.value(kind, rows), self.pick("", "not")
        return self.pick(
            *[f"{left} = {right}"] * 6,
            f"{left} <> {right}",
            f"{left} is {no} null",
            f"{left} is {no} distinct from {right}",
            f"{left} {no} in ({right}, {self.pick('null', *CONSTANTS[kind])})",
            f"{self.column('int', rows)} {self.pick('<', '>=')} {self.value('int', rows)}",
            self.column("bool", rows),
            self.pick(
                f"length({self.column('text', rows)}) = 1",
                "auth.jwt() -> 'groups' ? 'a'",
                f"{self.column('text', rows)} in (select jsonb_array_elements_text(auth.jwt() -> 'groups'))",
                f"lower({self.column('text', rows)}) = lower({self.value('text', rows)})",
            ),
        )

    def condition(self, rows, depth):
        if not depth or self.chance(0.15):
            return self.comparison(rows)
        if self.readable and self.chance(0.5):
            return self.subquery(rows, depth)
        one, other = self.condition(rows, depth - 1), self.condition(rows, depth - 1)
        return self.pick(
            *[f"({one} or {other})"] * 3,
            f"({one} and {other})",
            f"(not ({one}))",
            f"(({one}) is {self.pick('not true', 'false', 'not false')})",
            f"(case when {one} then {other} else {self.pick('true', 'null')} end)",
        )

    def subquery(self, rows, depth):
        table, alias, no = self.pick(*self.readable), f"s{len(rows)}", self.pick("", "", "not")
        kind = self.pick("int", "int", "uuid", "text")
        outer, inner = self.column(kind, rows), self.column(kind, [alias])
        where, source = self.condition([*rows, alias], depth - 1), f"from {table} {alias}"
        name, returns = self.pick(*self.functions)
        argument = self.pick(
            "", self.column("int", rows), self.column("int", rows), self.value("int", rows)
        )
        call = {
            "bool": f"{no} {name}({argument})",
            "setof int": self.pick(
                f"{self.column('int', rows)} {no} in (select {name}())",
                f"{no} exists (select from {name}() g (n) where g.n = {self.column('int', rows)})",
            ),
            "int[]": f"{self.column('int', rows)} {self.pick('= any', '<> all')} ({name}())",
            "text": f"{name}({argument}) {self.pick('=', '<>')} {self.value('text', rows)}",
        }[returns]
        return self.pick(
            *[call] * 4,
            f"{outer} {no} in (select {inner} {source} where {where} union select {self.value(kind, rows)})",
            f"{outer} {no} in (select {inner} {source} where {where} order by {alias}.id limit 3)",
            f"{no} exists (select 1 {source} left join {self.pick(*self.readable)} j on j.id = {alias}.ref where {inner} = {outer} and j.flag is not true and {where})",
            f"{outer} {no} in (select {inner} {source} where {where})",
            f"{no} exists (select 1 {source} where {inner} = {outer} and {where})",
            f"{no} exists (select 1 {source} where {where})",
            f"{no} exists (select 1 {source} join {self.pick(*self.readable)} j on j.id = {alias}.ref where j.org = {self.column('int', rows)} and {where})",
            f"{outer} = (select {inner} {source} where {alias}.{self.pick('id', 'id', 'id', 'org')} = {self.value('int', rows)})",
        )

    def caller(self):
        """Claims, and headers."""
        claims = {
            "role": self.pick("authenticated", "authenticated", "staff", "anon"),
            "sub": self.pick(ANN, BOB),
            "org": self.pick(1, 2, "3", None),
            "tag": self.pick("a", "b", 1, "it's ${X}", None),
            "admin": self.pick(True, False),
            "app": self.pick({"a plan": "a"}, {"a plan": "b"}, {}),
            "groups": self.pick(["a"], ["b", "1"], []),
        }
        claims = {name: value for name, value in claims.items() if self.chance(0.75)}
        return claims if self.chance(0.93) else None, self.pick({}, {"x-tag": "a"})
