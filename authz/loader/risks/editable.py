"""Claims that users can set themselves."""

import re

from authz.loader.fact_checks import CelSource
from authz.loader.risks.terms import asked_by, expressions_in
from authz.policy.cel_reads import Read
from authz.settings.authorizers import PostgresAuthorizer
from authz.settings.issuers import IntrospectionIssuer, Issuer, ProviderIssuer
from authz.settings.model import Config
from authz.settings.shapes import Ask

# Supabase's and Auth0's `user_metadata`, the column behind it, and Clerk's `unsafe_metadata`.
names_editable = re.compile(r"(?i)(user|unsafe)_?meta_?data\b").search
# A provider lets its users set their profile. Cognito's custom attributes are a part of it.
_IS_OF_THE_PROFILE = re.compile(
    r"name|nickname|preferred_username|(given|family|middle)_name|picture|profile|custom:.+"
).fullmatch
_UNVERIFIED_BY_ENTRA = ("email", "upn", "unique_name")


def editable_in(sources: list[CelSource], ask: Ask | None, config: Config) -> str | None:
    """The remedy, if these expressions or the statements behind them read what users can edit."""
    texts = sorted(word for one in expressions_in(sources, config) for word in one.words)
    asked = (config.authorizers[name] for name in asked_by(sources, ask, config))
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
