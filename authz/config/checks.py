"""Mistakes that no single value shows."""

import importlib.util
import re
from collections.abc import Callable, Iterator

from authz.config.document import Location
from authz.config.model import (
    GATEKEEPER_ISSUER,
    Authorizer,
    Config,
    Gatekeeper,
    Issuer,
    Listen,
    Rule,
    Shape,
    reveal,
    reveal_all,
)
from authz.config.values import check_url, is_loopback, is_private_channel, parse_address
from authz.electric.filters import placeholders
from authz.electric.sql import BadSql, has_line_comment
from authz.identity import keys
from authz.policy.expressions import Expression
from authz.policy.routes import Routes, captures_of

Problems = Iterator[tuple[Location, str]]

_RESERVED_PATH = re.compile(r"/(v1/(shape|\{\w+\})$|gatekeeper(/|$)|\{)")
_NEEDS_HTTPS = "must be https:// off loopback; on a network you trust, set insecure_http: true"


def problems(config: Config) -> Problems:
    if not (config.issuers or config.shapes or config.gatekeeper):
        yield ("issuers",), "nothing could ever be allowed; add an issuer"
    if "*" in config.cors.origins and len(config.cors.origins) > 1:
        yield ("cors", "origins"), "use either * or a list of origins"
    yield from _under(("listen",), _listen(config.listen))
    yield from _issuers(config)
    for name, authorizer in config.authorizers.items():
        yield from _under(("authorizers", name), _authorizer(authorizer))
    if config.gatekeeper:
        yield from _under(("gatekeeper",), _gatekeeper(config.gatekeeper, config))
    routes: Routes[str] = Routes()
    for name, shape in config.shapes.items():
        path = config.path_of(name)
        yield from _under(("shapes", name), _shape(shape, path, config))
        for other in routes.overlapping(path):
            yield ("shapes", name, "path"), f"overlaps the path of shape {other}; change one"
        routes.add(path, name)


def _under(prefix: Location, found: Problems) -> Problems:
    return (((*prefix, *at), message) for at, message in found)


def _failing(at: Location, attempt: Callable[..., object], *args: object) -> Problems:
    try:
        attempt(*args)
    except ValueError as error:
        yield at, str(error)


def _headers(at: Location, values: dict[str, str]) -> Problems:
    for name, value in values.items():
        if not (value.isascii() and value.isprintable()):
            yield (*at, name), "must be one line of ASCII text, as it is sent in a header"


def _listen(listen: Listen) -> Problems:
    guarded = listen.proxy_key or (listen.tls and listen.tls.client_ca) or listen.insecure_open
    for name, address in (("grpc", listen.grpc), ("http", listen.http)):
        if address and not is_loopback(address.host) and not guarded:
            yield (
                (name,),
                "its answers hold Electric's secret, so off loopback it needs listen.proxy_key "
                "or listen.tls.client_ca (or listen.insecure_open: true)",
            )
    if not (listen.grpc or listen.http):
        yield (), "turn on the grpc listener, the http one, or both"
    addresses = [a for a in (listen.grpc, listen.http, listen.admin, listen.public) if a]
    if len({address.port for address in addresses}) < len(addresses):
        yield (), "two listeners share a port; give each its own"
    key = reveal(listen.proxy_key)
    if key and not re.fullmatch(r"[\w+/=.~-]{16,}", key, re.ASCII):
        yield ("proxy_key",), "needs 16 or more letters and digits; try `openssl rand -hex 32`"


def _issuers(config: Config) -> Problems:
    for index, issuer in enumerate(config.issuers):
        at = ("issuers", index)
        yield from _under(at, _issuer(issuer))
        taken = [other.name for other in config.issuers[:index]]
        if issuer.name in taken or (config.gatekeeper and issuer.name == "gatekeeper"):
            yield (*at, "name"), "another issuer has this name"
        for other in config.issuers[:index]:
            if issuer.shape_tokens != other.shape_tokens and _take_the_same_tokens(issuer, other):
                yield (
                    at,
                    f"{other.name} takes the same tokens: a shape token could pass as a login",
                )
            # Otherwise one party's credentials would be shown to another.
            if issuer.lookup and other.lookup and issuer.takes_bearer and other.takes_bearer:
                yield at, f"{other.name} already looks up bearer tokens; only one issuer can"
            if issuer.cookie and issuer.cookie == other.cookie and (issuer.lookup or other.lookup):
                yield (*at, "cookie"), f"{other.name} uses this cookie too; a lookup needs its own"


def _take_the_same_tokens(one: Issuer, other: Issuer) -> bool:
    same = all(
        getattr(one, k) == getattr(other, k) for k in ("secret", "public_key", "jwks_url", "issuer")
    )
    apart = one.audience and other.audience and set(one.audience).isdisjoint(other.audience)
    return same and not (apart or one.lookup or other.lookup)


def _issuer(issuer: Issuer) -> Problems:
    sources = ("secret", "public_key", "jwks_url", "session", "introspection")
    given = [source for source in sources if getattr(issuer, source)]
    if len(given) > 1 or not (given or issuer.issuer):
        yield (), f"give exactly one of {', '.join(sources)}, or issuer alone for discovery"
        return
    if not (issuer.takes_bearer or issuer.cookie):
        yield ("bearer",), "with no bearer tokens and no cookie, nobody could sign in"
    if issuer.issuer == GATEKEEPER_ISSUER and not issuer.shape_tokens:
        yield ("issuer",), "this is a gatekeeper's name; set shape_tokens: true"
    if (issuer.fetches_keys or issuer.introspection) and not issuer.audience:
        yield (), "needs an audience, or tokens meant for any other app would be accepted"
    url: tuple[Location, str] | None = None
    if issuer.secret:
        yield from _failing(("secret",), keys.secret_key, reveal(issuer.secret), issuer.algorithms)
    elif issuer.public_key:
        yield from _failing(("public_key",), keys.public_key, issuer.public_key, issuer.algorithms)
    elif issuer.lookup:
        url = (given[0], "url"), issuer.lookup.url
        yield from _headers((given[0], "headers"), reveal_all(issuer.lookup.headers))
        client = issuer.introspection
        if client and bool(client.client_id) != bool(client.client_secret):
            yield ("introspection",), "give client_id and client_secret together"
    else:
        url = ("jwks_url" if issuer.jwks_url else "issuer",), issuer.jwks_url or issuer.issuer or ""
        if not set(issuer.algorithms or ()) <= set(keys.PUBLIC_ALGORITHMS):
            yield ("algorithms",), f"choose from {', '.join(keys.PUBLIC_ALGORITHMS)}"
        if issuer.max_stale <= issuer.refresh:
            yield ("max_stale",), "must be longer than refresh"
    if url:
        malformed = list(_failing(url[0], check_url, url[1]))
        yield from malformed
        if not (malformed or issuer.insecure_http or is_private_channel(url[1])):
            yield url[0], _NEEDS_HTTPS


def _authorizer(authorizer: Authorizer) -> Problems:
    if bool(authorizer.url) == bool(authorizer.spicedb):
        yield (), "give either url or spicedb"
        return
    foreign = ("token", "ca", "tls", "fully_consistent")
    for key in foreign if authorizer.url else ("headers", "insecure_http"):
        if key in authorizer.model_fields_set:
            yield (
                (key,),
                f"has no effect beside {'url' if authorizer.url else 'spicedb'}; remove it",
            )
    if authorizer.url:
        yield from _headers(("headers",), reveal_all(authorizer.headers))
        if not (authorizer.insecure_http or is_private_channel(authorizer.url)):
            yield ("url",), _NEEDS_HTTPS
        return
    yield from _failing(("spicedb",), parse_address, authorizer.spicedb)
    yield from _headers((), {"token": reveal(authorizer.token) or ""})
    if not authorizer.token:
        yield (), "needs SpiceDB's token"
    if not importlib.util.find_spec("authzed"):
        yield ("spicedb",), "needs the spicedb extra; install electric-authz[spicedb]"


def _gatekeeper(gatekeeper: Gatekeeper, config: Config) -> Problems:
    if bool(gatekeeper.secret) == bool(gatekeeper.private_key):
        yield (), "give either secret or private_key"
    elif gatekeeper.private_key:
        yield from _failing(("private_key",), keys.private_key, reveal(gatekeeper.private_key))
    else:
        yield from _failing(("secret",), keys.secret_key, reveal(gatekeeper.secret))
        if any(issuer.secret == gatekeeper.secret for issuer in config.issuers):
            yield ("secret",), "an issuer has the same secret; give the gatekeeper its own"
    if gatekeeper.ttl < 2:
        yield ("ttl",), "must be 2s or more"


def _within(inner: list[str] | None, outer: list[str] | None) -> bool:
    return not inner or not outer or set(inner) <= set(outer)


def _shape(shape: Shape, path: str, config: Config) -> Problems:
    captures = captures_of(path)
    if _RESERVED_PATH.match(path):
        yield ("path",), "cannot be /v1/shape, be under /gatekeeper, or start with a capture"
    if len(set(captures)) < len(captures):
        yield ("path",), "two captures have the same name"
    if not _within(shape.columns, shape.queryable_columns):
        yield ("queryable_columns",), "must include every one of columns, as Electric requires"
    for index, rule in enumerate(shape.rules):
        yield from _under(("rules", index), _rule(rule, shape, config))
        yield from _under(("rules", index), _expressions(rule, captures))


def _where(where: str | None, params: list[str]) -> Problems:
    try:
        if has_line_comment(where or ""):
            yield ("where",), "a -- comment can swallow the next lines in YAML; use # above it"
        used = placeholders(where).keys()
    except BadSql as error:
        yield ("where",), f"is not one SQL condition: it {error}"
        return
    given = set(range(1, len(params) + 1))
    for number in sorted(used - given):
        yield ("where",), f"${number} has no parameter; add it to params"
    for number in sorted(given - used):
        yield ("params", number - 1), f"where has no ${number}; use it there, without quotes"


def _rule(rule: Rule, shape: Shape, config: Config) -> Problems:
    if bool(rule.where) == rule.all_rows:
        yield (), "a rule needs either where or all_rows: true"
    yield from _where(rule.where, rule.params)
    if not _within(rule.columns, shape.columns or shape.queryable_columns):
        yield ("columns",), "a rule can only narrow its shape's columns"
    if not _within(rule.queryable_columns, shape.queryable_columns or shape.columns):
        yield ("queryable_columns",), "a rule can only narrow its shape's queryable columns"
    if not _within(rule.columns or shape.columns, rule.queryable_columns):
        yield ("queryable_columns",), "must include every one of columns, as Electric requires"
    if rule.ask and rule.ask.authorizer not in config.authorizers:
        known = ", ".join(config.authorizers) or "none"
        yield ("ask", "authorizer"), f"no authorizer has this name (defined: {known})"
    if (
        rule.ask
        and not rule.ask.allow
        and not any(re.search(r"\banswer\b", p) for p in rule.params)
    ):
        yield ("ask",), "nothing reads the answer, so it could not refuse; add allow"


def _expressions(rule: Rule, captures: list[str]) -> Problems:
    # (where, source, sees the answer, must be a condition)
    sources: list[tuple[Location, str | None, bool, bool]] = [(("when",), rule.when, False, True)]
    sources += [(("params", i), text, bool(rule.ask), False) for i, text in enumerate(rule.params)]
    if rule.ask:
        sources.append((("ask", "input"), rule.ask.input, False, False))
        sources.append((("ask", "allow"), rule.ask.allow, True, True))
    for at, source, answered, condition in sources:
        if source:
            yield from _failing(at, Expression, source, answered, condition)
            for name in re.findall(r"""(?<![\w."'/])path\.(\w+)\b(?!\()""", source):
                if name not in captures:
                    yield at, f"the shape's path has no {{{name}}}"
