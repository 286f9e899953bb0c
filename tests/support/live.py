"""Rules tried on live changes: what the service says of each, and what Electric then sends."""

import secrets
import time

import psycopg

from authz.decision.outcomes import Allow
from authz.diagnosis import database as checks
from authz.diagnosis.live_changes import LiveChanges
from authz.electric.identifiers import Table
from authz.loader.document import ConfigError
from tests.support.core import Core, config, query, token
from tests.support.deployment import eventually, send
from tests.support.rules import array_of

_AS_ELECTRIC_CONNECTS = {"autocommit": True, "options": "-c timezone=UTC"}


class Sync:
    """One shape on Electric, followed from its start."""

    def __init__(self, electric, target):
        self._url, self._target = electric.url, target.replace("&offset=-1", "")
        self.ids, self._position = set(), "offset=-1"
        self.status = self._read().status

    def _read(self):
        response = send(self._url, f"{self._target}&{self._position}")
        if response.status == 200:
            self._position = response.position
            operations = [m for m in response.json if "value" in m]
            self.ids |= {
                int(m["value"]["id"]) for m in operations if m["headers"]["operation"] != "delete"
            }
        return response

    def catch_up(self):
        """The IDs of the rows that it was sent values of. None if Electric has reset the shape."""
        while True:
            response = self._read()
            if response.status == 409:
                return None
            assert response.status == 200, (self._target, response.status, response.body)
            if "electric-up-to-date" in dict(response.raw_headers):
                return self.ids


def spelled(params):
    return [array_of(value) if isinstance(value, list) else value for value in params]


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
        self._ticks = self.directly("true", [], table=self._clock)

    def _config(self, where, params):
        rule = {"where": where, "params": [f"claims.p[{n}]" for n in range(len(params))]}
        shape = {"table": self.table, "subsets": False, "rules": [rule]}
        return config(shapes={"it": shape}, electric={"secret": self.electric.secret})

    def misreadings(self, where):
        return self._live.misreadings(Table("public", self.table), where)

    def is_misread(self, where):
        """A part of `faults` that is quick to ask."""
        return bool(self._live.filter_faults(Table("public", self.table), where))

    def faults(self, where, params):
        """What `check --database` says."""
        try:
            problems, risks = checks.examine(self._config(where, params), self.database.url)
        except ConfigError as error:
            return [str(error)]
        return [*(message for _, message in problems), *(risk.remedy for risk in risks)]

    def through_service(self, where, params):
        """None if the service denies it."""
        outcome = Core(self._config(where, params)).now(token(p=params), "/shapes/it?offset=-1")
        return Sync(self.electric, outcome.target) if isinstance(outcome, Allow) else None

    def directly(self, where, params, **more):
        numbered = {f"p{number}": text for number, text in enumerate(spelled(params), 1)}
        asked = query(**{"table": self.table, "where": where, **numbered, **more})
        return Sync(self.electric, f"/v1/shape?{asked}&secret={self.electric.secret}")

    def insert(self, table, rows):
        self.write(f"insert into {table} values {rows}")

    def write(self, statement):
        """Returns once Electric has been through the change."""
        self._db.execute(statement.encode())
        ticks = len(self._ticks.ids)
        self._db.execute(f"insert into {self._clock} default values")
        eventually(lambda: len(self._ticks.catch_up()) > ticks, 120)
        if not self.electric.process:
            time.sleep(0.3)  # the shapes of subqueries follow by themselves

    def allowed(self, where, params):
        """The IDs that PostgreSQL gives, or None if it fails on a row."""
        statement = f"select id from {self.table} where {where}"
        try:
            found = psycopg.RawCursor(self._db).execute(statement.encode(), spelled(params))
        except psycopg.DataError:
            return None
        return {number for (number,) in found}
