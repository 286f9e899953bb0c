"""Mistakes in the issuers and the gatekeeper."""

from authz.identity import keys
from authz.loader import authorizer_checks, fact_checks, tenant_checks
from authz.loader.document import Location
from authz.loader.fact_checks import CelSource, sources_of_ask
from authz.loader.findings import (
    NEEDS_HTTPS,
    Problems,
    authority,
    failing,
    header_values,
    under,
    unfilled,
)
from authz.settings.model import (
    ANY_TENANT,
    GATEKEEPER_ISSUER,
    Ask,
    Config,
    Gatekeeper,
    HttpLookup,
    Issuer,
    reveal,
    reveal_all,
)
from authz.settings.tenants import TENANT
from authz.settings.values import check_url, is_private_channel

_FIXED_KEYS = ("secret", "secret_base64", "public_key")
_GATEKEEPERS_OWN = {"iss", "aud", "exp", "nbf", "shape"}


def problems(config: Config) -> Problems:
    if config.gatekeeper:
        yield from under(("gatekeeper",), _gatekeeper(config.gatekeeper, config))
    for index, issuer in enumerate(config.issuers):
        at = ("issuers", index)
        yield from under(at, _issuer(issuer))
        yield from under(at, _placeholders(issuer))
        yield from under(at, tenant_checks.problems(issuer, config))
        if issuer.require:
            yield from under(at, _require(issuer.require, config))
        if issuer.ask:
            yield from under((*at, "ask"), _ask(issuer.ask, config))
        taken = [other.name for other in config.issuers[:index]]
        if issuer.name in taken or (config.gatekeeper and issuer.name == "gatekeeper"):
            yield (*at, "name"), "another issuer has this name"
        for other in config.issuers[:index]:
            if issuer.shape_tokens != other.shape_tokens and take_the_same_tokens(issuer, other):
                yield (
                    at,
                    f"{other.name} takes the same tokens: a shape token could pass as a login",
                )
            # Otherwise one party's credentials would be shown to another.
            if issuer.lookup and other.lookup and issuer.takes_bearer and other.takes_bearer:
                yield at, f"{other.name} already looks up bearer tokens; only one issuer can"
            for place in ("cookie", "header") if issuer.lookup or other.lookup else ():
                if getattr(issuer, place) and getattr(issuer, place) == getattr(other, place):
                    yield (
                        (*at, place),
                        f"{other.name} uses this {place} too; a lookup needs its own",
                    )
        yield from under((*at, "session"), _session(issuer, config))
        if any(issuer.header in shape.headers for shape in config.shapes.values()):
            yield (*at, "header"), "holds a credential, so no shape may list it in headers"


def _placeholders(issuer: Issuer) -> Problems:
    """One that nothing fills in would be taken as it stands, and match no token."""
    for_tenants = (TENANT,) if issuer.lookup else (TENANT, ANY_TENANT)
    yield from unfilled(("issuer",), issuer.issuer, for_tenants)
    yield from unfilled(("jwks_url",), issuer.jwks_url, (TENANT,))
    yield from unfilled(("audience",), " ".join(issuer.audience or ()))
    for key, lookup in (("session", issuer.session), ("introspection", issuer.introspection)):
        yield from unfilled((key, "url"), lookup.url if lookup else None)


def _require(text: str, config: Config) -> Problems:
    source = CelSource(("require",), text, is_condition=True)
    yield from fact_checks.expression(source, config)
    compiled = source.compiled()
    if compiled and compiled.variables - {"claims", "header", "tenant", "issuer"}:
        yield source.at, "can read only claims, header and tenant; to ask an authorizer, use ask"


def _session(issuer: Issuer, config: Config) -> Problems:
    if not issuer.session:
        return
    for key in ("cookies", "renew"):
        if getattr(issuer.session, key) and not issuer.cookie:
            yield (key,), "has no effect, as this issuer has no cookie; name one"
    for other in config.issuers:
        if other.cookie in issuer.session.cookies:
            yield (
                ("cookies",),
                f"{other.cookie} is the cookie of issuer {other.name}; remove it",
            )


def take_the_same_tokens(one: Issuer, other: Issuer) -> bool:
    """The plain case. Each token is also checked, for keys that are spelled differently."""
    keys_and_iss = (*_FIXED_KEYS, "jwks_url", "jwks_headers", "key_from", "issuer")
    same = all(getattr(one, key) == getattr(other, key) for key in keys_and_iss)
    both_may_lack_one = all(i.audience_optional or not i.audience for i in (one, other))
    apart = not both_may_lack_one and set(one.audience or ()).isdisjoint(other.audience or ())
    return same and not (apart or one.lookup or other.lookup)


def _issuer(issuer: Issuer) -> Problems:
    sources = (*_FIXED_KEYS, "jwks_url", "key_from", "session", "introspection", "postgres")
    given = [source for source in sources if getattr(issuer, source)]
    if len(given) > 1 or not (given or issuer.issuer):
        yield (), f"give exactly one of {', '.join(sources)}, or issuer alone for discovery"
        return
    if not (issuer.takes_bearer or issuer.cookie or issuer.header):
        yield ("bearer",), "with no bearer tokens, header or cookie, nobody could sign in"
    if issuer.issuer == GATEKEEPER_ISSUER and not issuer.shape_tokens:
        yield ("issuer",), "this is a gatekeeper's name; set shape_tokens: true"
    if (issuer.fetches_keys or issuer.introspection) and not (
        issuer.audience or issuer.audience_optional
    ):
        yield (), "needs an audience, or tokens meant for any other app would be accepted"
    url: tuple[Location, str] | None = None
    yield from _trust(issuer)
    if given and given[0] in _FIXED_KEYS:
        yield from failing((given[0],), keys.fixed_keys, issuer)
    elif issuer.postgres:
        at_url, at_sql = ("postgres", "url"), ("postgres", "sql")
        yield from authorizer_checks.database_url(at_url, issuer.postgres.url)
        yield from authorizer_checks.statement(at_sql, issuer.postgres.sql, is_lookup=True)
    elif isinstance(issuer.lookup, HttpLookup):
        url = (given[0], "url"), issuer.lookup.url
        yield from header_values((given[0], "headers"), reveal_all(issuer.lookup.headers))
        client = issuer.introspection
        if client and bool(client.client_id) != bool(client.client_secret):
            yield ("introspection",), "give client_id and client_secret together"
    elif not issuer.key_from:
        url = ("jwks_url" if issuer.jwks_url else "issuer",), issuer.jwks_url or issuer.issuer or ""
        if not set(issuer.algorithms or ()) <= set(keys.PUBLIC_ALGORITHMS):
            yield ("algorithms",), f"choose from {', '.join(keys.PUBLIC_ALGORITHMS)}"
        if issuer.max_stale <= issuer.refresh:
            yield ("max_stale",), "must be longer than refresh"
    if url:
        malformed = list(failing(url[0], check_url, url[1]))
        yield from malformed
        if not (malformed or issuer.insecure_http or is_private_channel(url[1])):
            yield url[0], NEEDS_HTTPS


def _trust(issuer: Issuer) -> Problems:
    if issuer.jwks_headers and not issuer.fetches_keys:
        yield ("jwks_headers",), "has no effect, as this issuer fetches no keys; remove it"
    yield from header_values(("jwks_headers",), reveal_all(issuer.jwks_headers))
    if issuer.ca and not (issuer.fetches_keys or isinstance(issuer.lookup, HttpLookup)):
        yield ("ca",), "has no effect here; for PostgreSQL, put sslrootcert in its URL"
    yield from authority(("ca",), issuer.ca)
    for key, lookup in (("session", issuer.session), ("introspection", issuer.introspection)):
        yield from authority((key, "ca"), lookup.ca if lookup else None)


def _gatekeeper(gatekeeper: Gatekeeper, config: Config) -> Problems:
    if bool(gatekeeper.secret) == bool(gatekeeper.private_key):
        yield (), "give either secret or private_key"
    elif gatekeeper.private_key:
        yield from failing(("private_key",), keys.private_key, reveal(gatekeeper.private_key))
    else:
        yield from failing(("secret",), keys.secret_key, reveal(gatekeeper.secret))
        if any(issuer.secret == gatekeeper.secret for issuer in config.issuers):
            yield ("secret",), "an issuer has the same secret; give the gatekeeper its own"
    if gatekeeper.ttl < 2:
        yield ("ttl",), "must be 2s or more"
    for name in _GATEKEEPERS_OWN.intersection(gatekeeper.claims):
        yield ("claims",), f"{name} cannot be copied, as the gatekeeper sets its own"
    if gatekeeper.ask:
        held = {"sub", *_GATEKEEPERS_OWN, *gatekeeper.claims}
        yield from under(("ask",), _ask(gatekeeper.ask, config, held))


def _ask(ask: Ask, config: Config, claims: set[str] | None = None) -> Problems:
    yield from authorizer_checks.known(ask.authorizer, config)
    if not ask.allow:
        yield (), "needs allow, to say whether the credential still stands"
    for source in sources_of_ask(ask, config):
        yield from fact_checks.expression(source, config)
        for variable, name, through in fact_checks.names_read(source, config):
            if variable not in ("claims", "facts", "today", "tenant"):
                message = f"cannot read {variable}{through}: it is asked before a shape is chosen"
                yield source.at, message
            elif variable == "tenant" and claims is not None:
                yield source.at, f"cannot read tenant{through}: its tokens have none"
            elif variable == "claims" and claims is not None and name not in claims:
                yield source.at, f"its tokens have no {name}{through}; list it in gatekeeper.claims"
