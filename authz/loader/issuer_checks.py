"""Mistakes in the issuers and the gatekeeper."""

from authz.identity import keys
from authz.loader import authorizer_checks, fact_checks
from authz.loader.fact_checks import CelSource, sources_of_ask
from authz.settings.findings import (
    NEEDS_HTTPS,
    Problems,
    authority,
    failing,
    header_values,
    under,
    unfilled,
)
from authz.settings.issuers import (
    ANY_TENANT,
    GATEKEEPER_ISSUER,
    ISSUER_KINDS,
    TENANT,
    FixedKeyIssuer,
    HttpIssuer,
    HttpLookup,
    Introspection,
    IntrospectionIssuer,
    Issuer,
    KeyFrom,
    KeyFromIssuer,
    PostgresIssuer,
    ProviderIssuer,
    SessionIssuer,
    check_template,
)
from authz.settings.model import Config, Gatekeeper
from authz.settings.section import reveal, reveal_all
from authz.settings.shapes import Ask, Fact
from authz.settings.values import check_url, is_private_channel

_GATEKEEPERS_OWN = {"iss", "aud", "exp", "nbf", "shape"}


def problems(config: Config) -> Problems:
    if config.gatekeeper:
        yield from under(("gatekeeper",), _gatekeeper(config.gatekeeper, config))
    for index, issuer in enumerate(config.issuers):
        at = ("issuers", index)
        yield from under(at, _issuer(issuer))
        yield from under(at, _placeholders(issuer))
        yield from under(at, _tenants(issuer))
        if isinstance(issuer, KeyFromIssuer):
            yield from under(at, _key_from_issuer(issuer, config))
        if issuer.require:
            yield from under(at, _require(issuer.require, config))
        if issuer.ask:
            yield from under((*at, "ask"), _ask(issuer.ask, config))
        taken = [other.name for other in config.issuers[:index]]
        if issuer.name in taken or (config.gatekeeper and issuer.name == "gatekeeper"):
            yield (*at, "name"), "another issuer has this name"
        for other in config.issuers[:index]:
            yield from under(at, _clashes(issuer, other))
        if isinstance(issuer, SessionIssuer):
            yield from under((*at, "session"), _session(issuer, config))
        if any(issuer.header in shape.headers for shape in config.shapes.values()):
            yield (*at, "header"), "holds a credential, so no shape may list it in headers"


def _clashes(issuer: Issuer, other: Issuer) -> Problems:
    if issuer.shape_tokens != other.shape_tokens and take_the_same_tokens(issuer, other):
        yield (), f"{other.name} takes the same tokens: a shape token could pass as a login"
    # Otherwise one party's credentials would be shown to another.
    if issuer.lookup and other.lookup and issuer.takes_bearer and other.takes_bearer:
        yield (), f"{other.name} already looks up bearer tokens; only one issuer can"
    for place in ("cookie", "header") if issuer.lookup or other.lookup else ():
        if getattr(issuer, place) and getattr(issuer, place) == getattr(other, place):
            yield (place,), f"{other.name} uses this {place} too; a lookup needs its own"


def _placeholders(issuer: Issuer) -> Problems:
    """One that nothing fills in would be taken as it stands, and match no token."""
    for_tenants = (TENANT,) if issuer.lookup else (TENANT, ANY_TENANT)
    yield from unfilled(("issuer",), issuer.issuer, for_tenants)
    yield from unfilled(("jwks_url",), issuer.keys_url, (TENANT,))
    yield from unfilled(("audience",), " ".join(issuer.audience or ()))
    for key, setting in issuer:
        if isinstance(setting, HttpLookup):
            yield from unfilled((key, "url"), setting.url)


def _require(text: str, config: Config) -> Problems:
    source = CelSource(("require",), text, is_condition=True)
    yield from fact_checks.expression(source, config)
    compiled = source.compiled()
    if compiled and compiled.variables - {"claims", "header", "tenant", "issuer"}:
        yield source.at, "can read only claims, header and tenant; to ask an authorizer, use ask"


def _session(issuer: SessionIssuer, config: Config) -> Problems:
    for key in ("cookies", "renew"):
        if getattr(issuer.session, key) and not issuer.cookie:
            yield (key,), "has no effect, as this issuer has no cookie; name one"
    for other in config.issuers:
        if other.cookie in issuer.session.cookies:
            yield ("cookies",), f"{other.cookie} is the cookie of issuer {other.name}; remove it"


def take_the_same_tokens(one: Issuer, other: Issuer) -> bool:
    """The plain case. Each token is also checked, for keys that are spelled differently."""
    keys_and_iss = (*ISSUER_KINDS.keys, "jwks_headers", "issuer")
    same = all((one.given(key) or None) == (other.given(key) or None) for key in keys_and_iss)
    both_may_lack_one = all(i.audience_optional or not i.audience for i in (one, other))
    apart = not both_may_lack_one and set(one.audience or ()).isdisjoint(other.audience or ())
    return same and not (apart or one.lookup or other.lookup)


def _issuer(issuer: Issuer) -> Problems:
    kinds = ISSUER_KINDS.named_by(issuer)
    if len(kinds) > 1 or not (kinds or issuer.issuer):
        choices = ", ".join(ISSUER_KINDS.keys)
        yield (), f"give exactly one of {choices}, or issuer alone for discovery"
        return
    if not (issuer.takes_bearer or issuer.cookie or issuer.header):
        yield ("bearer",), "with no bearer tokens, header or cookie, nobody could sign in"
    if issuer.issuer == GATEKEEPER_ISSUER and not issuer.shape_tokens:
        yield ("issuer",), "this is a gatekeeper's name; set shape_tokens: true"
    serves_other_apps = isinstance(issuer, ProviderIssuer | IntrospectionIssuer)
    if serves_other_apps and not (issuer.audience or issuer.audience_optional):
        yield (), "needs an audience, or tokens meant for any other app would be accepted"
    yield from _trust(issuer)
    yield from _of_its_kind(issuer)


def _trust(issuer: Issuer) -> Problems:
    if issuer.misplaced.get("jwks_headers"):
        yield ("jwks_headers",), "has no effect, as this issuer fetches no keys; remove it"
    yield from header_values(("jwks_headers",), reveal_all(issuer.given("jwks_headers") or {}))
    if "ca" in issuer.misplaced:
        yield ("ca",), "has no effect here; for PostgreSQL, put sslrootcert in its URL"
    yield from authority(("ca",), issuer.given("ca"))


def _of_its_kind(issuer: Issuer) -> Problems:
    if isinstance(issuer, FixedKeyIssuer):
        yield from failing((issuer.KEY,), keys.fixed_keys, issuer)
    elif isinstance(issuer, ProviderIssuer):
        yield from _provider(issuer)
    elif isinstance(issuer, SessionIssuer | IntrospectionIssuer):
        yield from under((issuer.KEY,), _http_lookup(issuer, issuer.lookup))
    elif isinstance(issuer, PostgresIssuer):
        at_url, at_sql = ("postgres", "url"), ("postgres", "sql")
        yield from authorizer_checks.database_url(at_url, issuer.postgres.url)
        yield from authorizer_checks.statement(at_sql, issuer.postgres.sql, is_lookup=True)


def _provider(issuer: ProviderIssuer) -> Problems:
    if not set(issuer.algorithms or ()) <= set(keys.PUBLIC_ALGORITHMS):
        yield ("algorithms",), f"choose from {', '.join(keys.PUBLIC_ALGORITHMS)}"
    if issuer.max_stale <= issuer.refresh:
        yield ("max_stale",), "must be longer than refresh"
    at, url = (issuer.KEY or "issuer",), issuer.keys_url or issuer.issuer or ""
    if malformed := list(failing(at, check_url, url)):
        yield from malformed
    elif not (issuer.insecure_http or is_private_channel(url)):
        yield at, NEEDS_HTTPS


def _http_lookup(issuer: HttpIssuer, lookup: HttpLookup) -> Problems:
    yield from authority(("ca",), lookup.ca)
    yield from header_values(("headers",), reveal_all(lookup.headers))
    if isinstance(lookup, Introspection) and bool(lookup.client_id) != bool(lookup.client_secret):
        yield (), "give client_id and client_secret together"
    if not (issuer.insecure_http or is_private_channel(lookup.url)):
        yield ("url",), NEEDS_HTTPS


def _gatekeeper(gatekeeper: Gatekeeper, config: Config) -> Problems:
    if bool(gatekeeper.secret) == bool(gatekeeper.private_key):
        yield (), "give either secret or private_key"
    elif gatekeeper.private_key:
        yield from failing(("private_key",), keys.private_key, reveal(gatekeeper.private_key))
    else:
        yield from failing(("secret",), keys.secret_key, reveal(gatekeeper.secret))
        if any(issuer.given("secret") == gatekeeper.secret for issuer in config.issuers):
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


def _tenants(issuer: Issuer) -> Problems:
    if "*" in (issuer.issuer or ""):
        yield ("issuer",), f"* matches nothing; write {TENANT} in its place (see docs/tenants.md)"
    for key, url in (("issuer", issuer.issuer), ("jwks_url", issuer.keys_url)):
        if url and TENANT in url:
            yield from failing((key,), check_template, url)
    if TENANT in (issuer.keys_url or "") and not issuer.has_tenants:
        yield ("jwks_url",), f"has {TENANT}, so issuer needs it too"
    if issuer.has_tenants and issuer.lookup:
        yield ("issuer",), f"{TENANT} is for JWTs, and cannot go with a lookup"
    is_by_tenant = isinstance(issuer, ProviderIssuer) and issuer.fetches_for_each_tenant
    if issuer.shape_tokens and (is_by_tenant or isinstance(issuer, KeyFromIssuer)):
        yield ("shape_tokens",), "a tenant's own key could then sign any tenant's shape; remove it"


def _key_from_issuer(issuer: KeyFromIssuer, config: Config) -> Problems:
    yield from under(("key_from",), _key_from(issuer.key_from, config))
    sources = fact_checks.sources_of_call(issuer.key_from, config)
    read = {name[:2] for source in sources for name in fact_checks.names_read(source, config)}
    if issuer.has_tenants and read.isdisjoint({("tenant", ""), ("claims", "iss")}):
        message = "must read tenant, or else one tenant's key verifies another's token"
        yield ("key_from", "input"), message
    usable = keys.HMAC_ALGORITHMS if issuer.key_from.secret else keys.PUBLIC_ALGORITHMS
    if not set(issuer.algorithms or ()) <= set(usable):
        yield ("algorithms",), f"choose from {', '.join(usable)}"


def _key_from(key_from: KeyFrom, config: Config) -> Problems:
    yield from authorizer_checks.known(key_from.authorizer, config)
    if bool(key_from.secret) == bool(key_from.public_key):
        yield (), "give either secret or public_key"
        return
    text = key_from.secret or key_from.public_key or ""
    key = CelSource(("secret" if key_from.secret else "public_key",), text, sees_answer=True)
    if not (compiled := key.compiled()) or compiled.variables != {"answer"}:
        yield key.at, "must be CEL that reads answer and nothing else, as in answer.rows[0].key"
    for source in fact_checks.sources_of_call(key_from, config):
        yield from fact_checks.expression(source, config)
        if (compiled := source.compiled()) and compiled.variables - {"claims", "tenant"}:
            yield source.at, "can read only claims and tenant, as it is asked before all else"
    if (authorizer := config.authorizers.get(key_from.authorizer)) and authorizer.cache:
        yield ("authorizer",), "has a cache, which would keep a removed key; use refresh instead"
    others: list[Ask | Fact] = [*config.all_asks, *config.facts.values()]
    if any(other.authorizer == key_from.authorizer for other in others):
        message = "is also asked elsewhere, where its answers are shown; give it its own"
        yield ("authorizer",), message
