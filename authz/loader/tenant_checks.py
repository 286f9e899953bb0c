"""Mistakes in an issuer whose keys or `iss` differ by tenant."""

from authz.identity import keys
from authz.loader import authorizer_checks, fact_checks
from authz.loader.fact_checks import CelSource
from authz.settings.findings import Problems, failing, under
from authz.settings.issuers import Issuer, KeyFrom, KeyFromIssuer, ProviderIssuer
from authz.settings.model import Config
from authz.settings.shapes import Ask, Fact
from authz.settings.tenants import TENANT, check_template


def _templates(issuer: Issuer) -> Problems:
    if "*" in (issuer.issuer or ""):
        yield ("issuer",), f"* matches nothing; write {TENANT} in its place (see docs/tenants.md)"
    for key, url in (("issuer", issuer.issuer), ("jwks_url", issuer.keys_url)):
        if url and TENANT in url:
            yield from failing((key,), check_template, url)
    if TENANT in (issuer.keys_url or "") and not issuer.has_tenants:
        yield ("jwks_url",), f"has {TENANT}, so issuer needs it too"
    if issuer.has_tenants and issuer.lookup:
        yield ("issuer",), f"{TENANT} is for JWTs, and cannot go with a lookup"


def problems(issuer: Issuer, config: Config) -> Problems:
    yield from _templates(issuer)
    is_by_tenant = isinstance(issuer, ProviderIssuer) and issuer.fetches_for_each_tenant
    if issuer.shape_tokens and (is_by_tenant or isinstance(issuer, KeyFromIssuer)):
        yield ("shape_tokens",), "a tenant's own key could then sign any tenant's shape; remove it"
    if isinstance(issuer, KeyFromIssuer):
        yield from _key_from_issuer(issuer, config)


def _key_from_issuer(issuer: KeyFromIssuer, config: Config) -> Problems:
    yield from under(("key_from",), _key_from(issuer.key_from, config))
    if issuer.has_tenants and not _reads_the_tenant(issuer.key_from, config):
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
    for source in fact_checks.sources_of_call(key_from.authorizer, key_from.input, config):
        yield from fact_checks.expression(source, config)
        if (compiled := source.compiled()) and compiled.variables - {"claims", "tenant"}:
            yield source.at, "can read only claims and tenant, as it is asked before all else"
    if (authorizer := config.authorizers.get(key_from.authorizer)) and authorizer.cache:
        yield ("authorizer",), "has a cache, which would keep a removed key; use refresh instead"
    others: list[Ask | Fact] = [*config.all_asks, *config.facts.values()]
    if any(other.authorizer == key_from.authorizer for other in others):
        message = "is also asked elsewhere, where its answers are shown; give it its own"
        yield ("authorizer",), message


def _reads_the_tenant(key_from: KeyFrom, config: Config) -> bool:
    sources = fact_checks.sources_of_call(key_from.authorizer, key_from.input, config)
    read = {name[:2] for source in sources for name in fact_checks.names_read(source, config)}
    return ("tenant", "") in read or ("claims", "iss") in read
