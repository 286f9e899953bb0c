"""What is valid, but probably not meant."""

from collections.abc import Iterator

from pydantic import SecretStr

from authz.config.document import Location
from authz.config.findings import Problems
from authz.electric.filters import parse_filter, subquery_columns
from authz.electric.identifiers import Table, parse_table
from authz.electric.sql import BadSql, condition_text
from authz.key_text import trimmed
from authz.settings.model import Config, Rule, Shape, reveal
from authz.settings.origins import is_on_shared_host


def warnings(config: Config) -> Problems:
    if not config.electric.secret:
        yield ("electric",), "has no secret, so nothing but the proxy may be able to reach Electric"
    if not config.electric.url:
        yield (
            ("electric",),
            "has no url, so handles are not confirmed: a caller who knows another shape's "
            "handle may be able to read its changes",
        )
    for index, origin in enumerate(config.cors.origins):
        if is_on_shared_host(origin):
            yield (
                ("cors", "origins", index),
                "others on this host may be able to get a name that matches",
            )
    yield from _stray_characters(config)
    if config.gatekeeper and not config.gatekeeper.ask and any(i.ask for i in config.issuers):
        yield (
            ("gatekeeper",),
            "has no ask, so its tokens outlive a revoked login by up to their ttl",
        )
    for name in sorted(config.rule_sets.keys() - {s.rule_set for s in config.shapes.values()}):
        yield ("rule_sets", name), "no shape uses it"
    yield from _ambiguous_tables(config)
    for name, shape in config.shapes.items():
        for index, rule in enumerate(shape.rules):
            at = config.rule_location(name, index)
            if index < len(shape.rules) - 1 and not (rule.when or (rule.ask and rule.ask.allow)):
                yield at, "has no when, so the rules after it are never tried"
            yield from (((*at, "where"), message) for message in _where(rule, shape))


def _stray_characters(config: Config) -> Problems:
    """They may be meant, if the other side was given the same."""
    secrets: dict[Location, SecretStr | None] = {("electric", "secret"): config.electric.secret}
    for index, issuer in enumerate(config.issuers):
        secrets["issuers", index, "secret"] = issuer.secret
        for key, names in (("issuer", [issuer.issuer or ""]), ("audience", issuer.audience or [])):
            if any(name != trimmed(name) for name in names):
                yield ("issuers", index, key), "has quotes or spaces around it, as no claim will"
        if issuer.introspection:
            at = ("issuers", index, "introspection", "client_secret")
            secrets[at] = issuer.introspection.client_secret
    secrets |= {("authorizers", name, "token"): a.token for name, a in config.authorizers.items()}
    for location, secret in secrets.items():
        if (text := reveal(secret)) and text != trimmed(text):
            yield (
                location,
                "has quotes, spaces or a line end around it; check the environment file",
            )


def _ambiguous_tables(config: Config) -> Problems:
    by_table: dict[Table, list[str]] = {}
    for name, shape in config.shapes.items():
        by_table.setdefault(parse_table(shape.table), []).append(name)
    for table, names in by_table.items():
        if len(names) > 1 and config.shape_path not in map(config.path_of, names):
            yield (
                ("shapes", names[1]),
                f"{names[0]} has this table too, so {config.shape_path}?table={table} is "
                f"ambiguous; if clients use it, give one of them path: {config.shape_path}",
            )


def _where(rule: Rule, shape: Shape) -> Iterator[str]:
    shown = rule.columns or shape.columns or rule.queryable_columns or shape.queryable_columns
    tagged = {column for where in rule.wheres for column in subquery_columns(where)}
    if shown and (hidden := tagged - set(shown)):
        yield (
            f"Electric tags each row with a hash of {', '.join(sorted(hidden))}, so callers can "
            "guess the hidden value; filter on a column that they may see"
        )
    try:
        if rule.where:
            condition_text(parse_filter(rule.where))
    except BadSql as error:
        yield f"it {error}, and may then grant more; keep AND and OR outside comparisons"
