"""The risks in how callers sign in, and in the claims that they can set themselves."""

import re
from collections.abc import Collection, Iterator

from pydantic import SecretStr

from authz.base.risks import RiskCode
from authz.decision.grants.closed import shape_tokens_of
from authz.loader.fact_checks import CelSource, sources_of_ask
from authz.loader.risks.risk import Risk
from authz.loader.risks.terms import Reading
from authz.policy.cel_reads import Read
from authz.settings.authorizers import PostgresAuthorizer
from authz.settings.findings import Location
from authz.settings.issuers import IntrospectionIssuer, Issuer, ProviderIssuer
from authz.settings.model import Config
from authz.settings.origins import is_on_shared_host
from authz.settings.section import reveal

# Supabase's and jwt.io's examples, a placeholder, and a variable that has lost its braces.
_IS_AN_EXAMPLE = re.compile(
    r"super-secret-jwt-token-with-at-least-32|a-string-secret-at-least-256-bits-long"
    r"|(?i:change.?(me|this)|your.?secret)|^\$[A-Z_][A-Z0-9_]*$"
).search
# Supabase's and Auth0's `user_metadata`, the column behind it, and Clerk's `unsafe_metadata`.
names_editable = re.compile(r"(?i)(user|unsafe)_?meta_?data\b").search
# A provider lets its users set their profile. Cognito's custom attributes are a part of it.
_IS_OF_THE_PROFILE = re.compile(
    r"name|nickname|preferred_username|(given|family|middle)_name|picture|profile|custom:.+"
).fullmatch
_UNVERIFIED_BY_ENTRA = ("email", "upn", "unique_name")


def example_secrets(config: Config) -> list[Location]:
    secrets: dict[Location, SecretStr | None] = {
        ("issuers", index, "secret"): one.given("secret")
        for index, one in enumerate(config.issuers)
    }
    if config.gatekeeper:
        secrets["gatekeeper", "secret"] = config.gatekeeper.secret
    return [at for at, secret in secrets.items() if _IS_AN_EXAMPLE(reveal(secret) or "")]


def risks(config: Config, known_secrets: Collection[Location]) -> Iterator[Risk]:
    for at in sorted(known_secrets, key=str):
        yield _default_secret(at, config)
    for index, issuer in enumerate(config.issuers):
        at = ("issuers", index)
        yield from _editable_claim(at, issuer, config)
        yield from _shared_origin(issuer, config)
        if issuer.shape_tokens and issuer.takes_any_tenant:
            remedy = "remove it; any tenant that can add a claim can grant itself any shape"
            closes = (shape_tokens_of(issuer.name),)
            yield Risk(RiskCode.UNSCOPED_TENANT, (*at, "shape_tokens"), remedy, closes)


def reached_by(issuers: list[Issuer], config: Config) -> tuple[str, ...]:
    tokens = (shape_tokens_of(issuer.name) for issuer in issuers if issuer.shape_tokens)
    has_logins = any(issuer in config.login_issuers for issuer in issuers)
    return (*(config.shapes if has_logins else ()), *tokens)


def _default_secret(at: Location, config: Config) -> Risk:
    remedy = "give it a secret of your own, by a ${VARIABLE} that is set; others know this one"
    issuers = config.all_issuers
    closes = (*config.shapes, *reached_by(issuers, config))
    if at[0] == "issuers":
        issuers = [config.issuers[int(at[1])]]
        closes = reached_by(issuers, config)
    elif at[0] == "gatekeeper":
        closes = reached_by(issuers[-1:], config)
    return Risk(RiskCode.DEFAULT_SECRET, at, remedy, closes, tuple(one.name for one in issuers))


def _editable_claim(at: Location, issuer: Issuer, config: Config) -> Iterator[Risk]:
    sources = [CelSource((), issuer.require)] if issuer.require else []
    sources += sources_of_ask(issuer.ask, config)
    if remedy := editable_in(Reading(sources, config, issuer.ask), config):
        closes = reached_by([issuer], config)
        yield Risk(RiskCode.EDITABLE_CLAIM, at, remedy, closes, (issuer.name,))


def _shared_origin(issuer: Issuer, config: Config) -> Iterator[Risk]:
    # A browser sends a cookie by itself, and a gateway may turn one into a header.
    for index, origin in enumerate(config.cors.origins if issuer.cookie or issuer.header else ()):
        if is_on_shared_host(origin):
            remedy = (
                "list each origin, or put the * under your own domain; others on this host can "
                f"get a name that matches, and read rows as the users of issuer {issuer.name}"
            )
            at, closes = ("cors", "origins", index), reached_by([issuer], config)
            yield Risk(RiskCode.SHARED_ORIGIN, at, remedy, closes, (issuer.name,))


def editable_in(reading: Reading, config: Config) -> str | None:
    """The remedy, if these expressions or the statements behind them read what users can edit."""
    texts = sorted(reading.words)
    asked = (config.authorizers[name] for name in reading.authorizers)
    texts += [one.sql for one in asked if isinstance(one, PostgresAuthorizer)]
    if found := next(filter(None, map(names_editable, texts)), None):
        return (
            f"read what only your backend can set, such as app_metadata, in place of {found[0]}; "
            "users can put anything there"
        )
    return None


def profile_in(reads: set[Read], issuer: Issuer) -> str | None:
    if not isinstance(issuer, ProviderIssuer | IntrospectionIssuer):
        return None  # your own app vouches for its claims
    is_entra = "//login.microsoftonline." in f"{issuer.issuer} {issuer.keys_url}"
    for name in sorted(read.key for read in reads if read.variable == "claims" and read.key):
        if _IS_OF_THE_PROFILE(name) or (is_entra and name in _UNVERIFIED_BY_ENTRA):
            return (
                f"go by sub, or by a role or a group, in place of {name}; unless you have locked "
                f"it at the provider, the users of issuer {issuer.name} can set it themselves"
            )
    return None
