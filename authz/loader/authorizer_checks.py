"""Mistakes in an authorizer."""

from pydantic import SecretStr

from authz.electric.filters import statement_placeholders
from authz.electric.sql import BadSql, has_line_comment
from authz.policy.expressions import Expression
from authz.settings.authorizers import (
    AUTHORIZER_KINDS,
    Authorizer,
    HttpAuthorizer,
    PostgresAuthorizer,
)
from authz.settings.findings import Location, Problems, authority, failing, needs_extra, unfilled
from authz.settings.model import Config


def problems(authorizer: Authorizer) -> Problems:
    if len(AUTHORIZER_KINDS.named_by(authorizer)) != 1:
        *others, last = AUTHORIZER_KINDS.keys
        yield (), f"give either {', '.join(others)} or {last}"
    else:
        for key in authorizer.misplaced:
            yield (key,), f"has no effect beside {authorizer.KEY}; remove it"
        yield from authority(("ca",), authorizer.given("ca"))
        if isinstance(authorizer, PostgresAuthorizer):
            yield from _postgres(authorizer)
        yield from authorizer.problems()
    if isinstance(authorizer, HttpAuthorizer):
        yield from unfilled(("url",), authorizer.url)


def _postgres(authorizer: PostgresAuthorizer) -> Problems:
    yield from database_url(("postgres",), authorizer.postgres)
    yield from statement(("sql",), authorizer.sql)
    if authorizer.role == "none":
        yield ("role",), "to PostgreSQL, none is the URL's own role; remove this key"
    for name, source in authorizer.settings.items():
        yield from failing(("settings", name), Expression, source)


def known(name: str, config: Config) -> Problems:
    if name not in config.authorizers:
        defined = ", ".join(config.authorizers) or "none"
        yield ("authorizer",), f"no authorizer has this name (defined: {defined})"


def database_url(at: Location, url: SecretStr) -> Problems:
    if missing := list(needs_extra(at, "psycopg", "database")):
        yield from missing
        return
    from authz.postgres.session import check_url

    yield from failing(at, check_url, url.get_secret_value())


def statement(at: Location, sql: str, is_lookup: bool = False) -> Problems:
    try:
        if has_line_comment(sql):
            yield at, "a -- comment can swallow the next lines in YAML; use # above it"
        used = statement_placeholders(sql)
    except BadSql as error:
        yield at, f"must be one SELECT statement, but it {error}"
        return
    if is_lookup and used != {1: False}:
        yield at, "must have the credential as $1, not as an array, and no other parameter"
    elif used.keys() != set(range(1, len(used) + 1)):
        yield at, "must number its parameters from $1, with no gap"
