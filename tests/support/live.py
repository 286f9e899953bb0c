"""Rules tried on live changes: what the service says of each, and what Electric then sends."""

import secrets
import time
from itertools import compress

import psycopg

from authz.decision.outcomes import Allow
from authz.diagnosis import database as checks
from authz.diagnosis.live_changes import LiveChanges
from authz.electric.identifiers import Table
from authz.loader.document import ConfigError
from tests.support.core import CheckingCore, config, query, run, token
from tests.support.deployment import eventually, send
from tests.support.rules import array_of

_AS_ELECTRIC_CONNECTS = {"autocommit": True, "options": "-c timezone=UTC"}


class Sync:
    """What a client holds of one shape on Electric. It follows `move-out`, as TanStack DB does."""

    def __init__(self, electric, target):
        self._url, self._target = electric.url, target.replace("&offset=-1", "")
        self.restarts = 0
        self._start()
        self.status = self._read().status

    def _start(self):
        self.rows, self._tags, self._position = {}, {}, "offset=-1"

    @property
    def ids(self):
        return {int(row["id"]) for row in self.rows.values()}

    def _read(self):
        response = send(self._url, f"{self._target}&{self._position}")
        if response.status == 200:
            self._position = response.position
            for message in response.json:
                self._apply(message, message["headers"])
        return response

    def _apply(self, message, headers):
        if headers.get("event") in ("move-in", "move-out"):
            for pattern in headers["patterns"]:
                self._move(pattern["pos"], pattern["value"], headers["event"] == "move-in")
        elif headers.get("operation") == "delete":
            self._drop(message["key"])
        elif "operation" in headers:
            key = message["key"]
            earlier = self.rows.get(key, {}) if headers["operation"] == "update" else {}
            self.rows[key] = earlier | message["value"]
            if active := headers.get("active_conditions"):
                self._tags[key] = [tag.split("/") for tag in headers["tags"]], active

    def _move(self, position, value, is_in):
        for key, (tags, active) in list(self._tags.items()):
            if any(tag[position] == value for tag in tags):
                active[position] = is_in
                if not any(all(compress(active, tag)) for tag in tags):
                    self._drop(key)

    def _drop(self, key):
        self.rows.pop(key, None)
        self._tags.pop(key, None)

    def catch_up(self):
        """The IDs of the rows that it then holds."""
        while True:
            response = self._read()
            if response.status == 409:
                self.restarts += 1
                self._start()
                continue
            assert response.status == 200, (self._target, response.status, response.body)
            if "electric-up-to-date" in dict(response.raw_headers):
                return self.ids


def spelled(params):
    return [array_of(value) if isinstance(value, list) else value for value in params]


def _rule(where, params):
    """It spells out "", or an empty claim would match nothing."""
    values = [f'has(claims.p) ? claims.p[{n}] : ""' for n in range(len(params))]
    return {"where": where, "params": values}


class Trial:
    """A table and another like it for subqueries, both new."""

    def __init__(self, stack, database, electric, columns):
        self.database, self.electric = database, electric
        self.table, self.other, self._clock = (f"authz_{secrets.token_hex(5)}" for _ in range(3))
        database.run(
            f"create table {self.table} ({columns}); create table {self.other} ({columns});"
            f"create table {self._clock} (id serial primary key)"
        )
        self._db = stack.enter_context(psycopg.connect(database.url, **_AS_ELECTRIC_CONNECTS))
        self._live = LiveChanges(self._db)
        self._service = None
        stack.callback(lambda: run(self._close()))
        self._ticks = self.directly("true", [], table=self._clock)

    def _config(self, rules, accept=()):
        shapes = {
            f"r{number}": {"table": self.table, "rules": [_rule(*rule)], "accept": list(accept)}
            for number, rule in enumerate(rules)
        }
        electric = {"url": self.electric.url, "secret": self.electric.secret}
        return config(shapes=shapes, electric=electric)

    def misreadings(self, where):
        return self._live.misreadings(Table("public", self.table), where)

    def runs(self, where, params):
        """Whether PostgreSQL can work it out."""
        try:
            self.allowed(where, params)
        except (psycopg.DataError, psycopg.ProgrammingError):
            return False
        return True

    def faults(self, where, params):
        """What `check --database` says."""
        try:
            problems, risks = checks.examine(self._config([(where, params)]), self.database.url)
        except ConfigError as error:
            return [str(error)]
        return [*(message for _, message in problems), *(risk.remedy for risk in risks)]

    def through_service(self, where, params, accept=()):
        """None if the service refuses it."""
        (outcome,) = self.decided([(where, params)], accept)
        return Sync(self.electric, outcome.target) if isinstance(outcome, Allow) else None

    def decided(self, rules, accept=()):
        """Yields the outcome of each rule, from a service that knows no database."""
        run(self._reload(self._config(rules, accept)))
        for number, (_, params) in enumerate(rules):
            yield self._service.now(token(p=params), f"/shapes/r{number}?offset=-1")

    async def _reload(self, policy):
        """The next policy keeps what this one has learned of the tables."""
        service = CheckingCore(policy, self._service)
        await service.start()
        await self._close()
        self._service = service

    async def _close(self):
        if self._service:
            await self._service.close()

    def directly(self, where, params, **more):
        numbered = {f"p{number}": text for number, text in enumerate(spelled(params), 1)}
        asked = query(**{"table": self.table, "where": where, **numbered, **more})
        return Sync(self.electric, f"/v1/shape?{asked}&secret={self.electric.secret}")

    def insert(self, table, rows):
        self.write(f"insert into {table} values {rows}")

    def write(self, statement):
        """Returns once Electric has been through the change."""
        self._db.execute(statement.encode())
        ticks = len(self._ticks.rows)
        self._db.execute(f"insert into {self._clock} default values")
        eventually(lambda: len(self._ticks.catch_up()) > ticks, 120)
        if not self.electric.process:
            time.sleep(0.3)  # the shapes of subqueries follow by themselves

    def waits(self):
        """Yields for each try. A real Electric moves a subquery's rows in a while after a change."""
        yield
        for seconds in () if self.electric.process else (0.3, 1, 2):
            time.sleep(seconds)
            yield

    def allowed(self, where, params):
        """The IDs that PostgreSQL gives."""
        return {int(row["id"]) for row in self.select(["id"], where, params)}

    def select(self, columns, where, params):
        texts = ", ".join(f"{name}::text" for name in columns)
        statement = f"select {texts} from {self.table} where {where}"
        found = psycopg.RawCursor(self._db).execute(statement.encode(), spelled(params))
        return [dict(zip(columns, row, strict=True)) for row in found]
