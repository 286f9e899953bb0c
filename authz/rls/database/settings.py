"""The settings that a caller's query runs with, and PostgREST's own, from the database."""

import contextlib
from collections import defaultdict

import psycopg
from psycopg import sql

from authz.postgres.session import Connection

_STORED = """
select coalesce(rolname, ''), setdatabase <> 0, unnest(setconfig)
from pg_db_role_setting left join pg_roles on oid = setrole
where setdatabase in (0, (select oid from pg_database where datname = current_database()))
order by 2, 1
"""
# The value that we logged in with, unless our own role or connection chose it.
_SHARED = """
select lower(name), reset_val from pg_settings where source !~ 'user|client'
"""
# The roles that an app may log in as, and that PostgREST cannot switch to.
_OWN_LOGINS = """
select rolname from pg_roles r where rolcanlogin and not exists (
  select from pg_roles l where l.rolname = %s and pg_has_role(l.oid, r.oid, 'member'))
"""
_OPTIONS = (
    *("db_anon_role", "db_extra_search_path", "db_pre_config", "db_pre_request", "db_schemas"),
    *("db_schema", "jwt_aud", "jwt_role_claim_key"),
)
_OPTIONS_NOW = "select name, current_setting('pgrst.' || name, true) from unnest(%s::text[]) name"
# These change what an expression means, and an authorizer cannot set them.
_OF_MEANING = (
    *("datestyle", "timezone_abbreviations", "default_text_search_config", "bytea_output"),
    *("lc_monetary", "lc_numeric", "lc_time", "xmlbinary", "xmloption", "quote_all_identifiers"),
    *("pg_trgm.similarity_threshold", "pg_trgm.word_similarity_threshold"),
    "pg_trgm.strict_word_similarity_threshold",
)
# A draft, or the service, always reads SQL as if these had one of the values given.
_ASSUMED = {
    "standard_conforming_strings": ("on", "true", "yes", "1"),
    "array_nulls": ("on", "true", "yes", "1"),
    "transform_null_equals": ("off", "false", "no", "0"),
    "intervalstyle": ("postgres", "postgres_verbose", "iso_8601"),
    "extra_float_digits": ("1", "2", "3"),
}
_CAN_BECOME = """
select from pg_roles login, pg_roles other
where login.rolname = %s and other.rolname = %s and login.rolcanlogin and not login.rolsuper
  and pg_has_role(login.oid, other.oid, 'member')
"""


class Unsettled(ValueError):
    """How callers reach the database cannot be told. Its text says what to do."""


def function_call(name: str) -> str:
    """A call of a function that one of PostgREST's settings names, in its exact case."""
    return sql.Identifier(*(part.strip('" ') for part in name.split(".", 1))).as_string() + "()"


class Settings:
    def __init__(self, db: Connection) -> None:
        self._db = db
        self._shared: dict[str, str] = dict(db.execute(_SHARED).fetchall())
        (self._own_role,) = db.execute("select session_user").fetchall()[0]
        # By role, with "" for everyone. One for this database overrides one for them all.
        self._at_login: defaultdict[str, dict[str, str]] = defaultdict(dict)
        self._everywhere: defaultdict[str, dict[str, str]] = defaultdict(dict)
        for role, is_for_database, setting in db.execute(_STORED):
            name, _, value = setting.partition("=")
            self._at_login[role][name.lower()] = value
            if not is_for_database:
                self._everywhere[role][name.lower()] = value
        holders = [
            r for r, own in self._at_login.items() if any(n.startswith("pgrst.") for n in own)
        ]
        if db.execute("select from pg_roles where rolname = 'authenticator'").rowcount:
            holders.insert(0, "authenticator")
        self._has_postgrest = bool(holders)
        self._logins = [role for role in holders if role]
        self.login = next(iter(self._logins), None)  # the role that PostgREST connects as
        self._own_logins = {name for (name,) in db.execute(_OWN_LOGINS, [self.login])}
        self._options = self._read_options()

    def _read_options(self) -> dict[str, str]:
        """Those of its role come first, then those of its pre-config function, then our own."""
        of_role = {
            name.removeprefix("pgrst."): value
            for role in reversed(self._logins)
            for name, value in self._at_login[role].items()
            if name.removeprefix("pgrst.") in _OPTIONS
        }
        options = self._options_now() | of_role
        if function := options.get("db_pre_config"):
            options |= self._options_after(function) | of_role
        return options

    def _options_now(self) -> dict[str, str]:
        found = self._db.execute(_OPTIONS_NOW, [list(_OPTIONS)])
        return {name: value for name, value in found if value is not None}

    def _options_after(self, function: str) -> dict[str, str]:
        db = self._db
        as_login = """select set_config('role', rolname, true) from pg_roles
          where rolname = %s and rolcanlogin and pg_has_role(oid, 'member')"""
        try:
            with db.transaction(force_rollback=True):
                db.execute(as_login, [self.login])
                if path := self.stored(self.login or "", "search_path"):
                    db.execute("select set_config('search_path', %s, true)", [path])
                db.execute(f"select {function_call(function)}".encode())
                return self._options_now()
        except psycopg.DatabaseError as error:  # its text may hold a secret
            raise Unsettled(
                f"the function that pgrst.db_pre_config names fails with {type(error).__name__}, "
                "so PostgREST's settings are unknown; let the role of --database call it"
            ) from None

    def postgrest(self, option: str) -> str | None:
        return self._options.get(option)

    def is_through_postgrest(self, role: str) -> bool:
        return self._has_postgrest and role not in self._own_logins

    def of_role(self, role: str) -> dict[str, str]:
        """Of a role that it switches to, PostgREST applies only what is set for all databases."""
        is_switched_to = self.is_through_postgrest(role) and role != self.login
        return (self._everywhere if is_switched_to else self._at_login)[role]

    def stored(self, role: str, name: str) -> str | None:
        """What is stored for a caller's role, or else for PostgREST's, or else for the database."""
        login = self.login if self.is_through_postgrest(role) else None
        return (self._at_login[""] | self._at_login[login or ""] | self.of_role(role)).get(name)

    def value(self, role: str, name: str) -> str | None:
        """None if it is the server's default, and our own role or connection hides that."""
        return self.stored(role, name) or self._shared.get(name)

    def has_default(self, name: str) -> bool:
        return name in self._at_login[""]

    def differs_by_role(self, name: str) -> bool:
        return any(name in own for role, own in self._at_login.items() if role)

    def own(self, name: str) -> str:
        """On our own connection."""
        found = self._db.execute("select current_setting(%s, true)", [name]).fetchall()[0][0]
        return str(found or "")

    def time_zone(self, role: str) -> str:
        """Raises Unsettled."""
        if zone := self.value(role, "timezone"):
            self._check_other_logins(role, zone)
            return zone
        raise Unsettled(
            "the role or connection of --database has a time zone of its own, which hides the one "
            "that callers get; connect without it, or run ALTER DATABASE ... SET timezone"
        )

    def _check_other_logins(self, role: str, zone: str) -> None:
        """With no sign of PostgREST, any login that can become the role may be the app's."""
        if self.login or "timezone" in self.of_role(role):
            return
        for login, own in self._at_login.items():
            is_another = login not in ("", self._own_role) and own.get("timezone", zone) != zone
            if is_another and self._db.execute(_CAN_BECOME, [login, role]).rowcount:
                raise Unsettled(
                    "a login that can become the callers' role has a time zone of its own; "
                    "say which zone callers get, by ALTER ROLE ... SET timezone on their role"
                )

    def time_zone_to_set(self, role: str) -> str | None:
        """None if every connection has the server's, which may differ between copies."""
        zone = self.time_zone(role)
        return zone if self.has_default("timezone") or self.differs_by_role("timezone") else None

    def of_meaning(self, role: str) -> dict[str, str]:
        """The role's settings that can change a comparison. Raises Unsettled."""
        values = {name: self.value(role, name) for name in (*_OF_MEANING, *_ASSUMED)}
        values["timezone"] = self.time_zone(role)
        return {name: value for name, value in values.items() if value}

    def misread(self, role: str) -> str | None:
        """A setting by which the role reads SQL otherwise than a draft does."""
        values = ((name, (self.value(role, name) or "").lower()) for name in _ASSUMED)
        return next((name for name, value in values if value and value not in _ASSUMED[name]), None)

    def unlike_ours(self, role: str) -> str | None:
        """A setting that the role has, and a fact would not."""
        ours = self._at_login[""] | self._at_login[self._own_role]
        differing = (name for name in _OF_MEANING if self.stored(role, name) != ours.get(name))
        return self.misread(role) or next(differing, None)

    def in_utc(self, time: str, role: str) -> str:
        """The moment that the role means by a time with no offset."""
        with contextlib.suppress(psycopg.DataError), self._db.transaction(force_rollback=True):
            self._db.execute("select set_config('timezone', %s, true)", [self.time_zone(role)])
            asked = "select (%s::timestamptz at time zone 'UTC')::text || '+00'"
            return str(self._db.execute(asked, [time]).fetchall()[0][0])
        return time  # there is no such day
