"""The risks in a rule."""

import itertools
import re
from collections.abc import Iterable, Iterator
from urllib.parse import urlsplit

from authz.base.risks import RiskCode
from authz.loader import fact_checks
from authz.loader.fact_checks import Source
from authz.loader.risks.reads import RuleReads, always_matches, expressions_in, reads_in
from authz.loader.risks.risk import Risk
from authz.policy.cel_reads import Read
from authz.policy.rules import unfiltered_grant
from authz.settings.model import Config, Issuer, Rule, Shape

_FROM_THE_CLIENT = ("path", "params", "query", "headers")
_TENANT, _ISSUER, _ISS = Read("tenant", None), Read("issuer", None), Read("claims", "iss")
# Supabase's and Auth0's `user_metadata`, the column behind it, and Clerk's `unsafe_metadata`.
_EDITABLE = re.compile(r"(?i)(user|unsafe)_?meta_?data\b").search

# A provider lets its users set their profile. Cognito's custom attributes are a part of it.
_IS_OF_THE_PROFILE = re.compile(
    r"name|nickname|preferred_username|(given|family|middle)_name|picture|profile|custom:.+"
).fullmatch
_UNVERIFIED_BY_ENTRA = ("email", "upn", "unique_name")


def risks(config: Config) -> Iterator[Risk]:
    for name, shape in config.shapes.items():
        rules = [RuleReads(config, name, index) for index in range(len(shape.rules))]
        shape_reads_issuer = any(one.reads & {_ISSUER, _ISS} for one in rules)
        for one in rules:
            yield from _shadowed_rule(one)
            yield from _client_chosen(one, config)
            yield from _editable_claim(one, config)
            if not one.is_public:
                yield from _unscoped_tenant(one, config)
                yield from _shared_subjects(one, shape_reads_issuer)


def _risk(one: RuleReads, code: RiskCode, remedy: str, *issuers: Issuer) -> Risk:
    return Risk(code, one.at, remedy, (one.shape_name,), tuple(i.name for i in issuers))


def _shadowed_rule(one: RuleReads) -> Iterator[Risk]:
    is_narrower = (not _gives_no_less(later, one.rule, one.shape) for later in one.later)
    # A `when` that is always true is meant, as it may come from a variable that is a switch.
    if not one.rule.when and always_matches(one.rule, {}) and any(is_narrower):
        remedy = (
            "give this rule a when, or move it to the end; it matches every caller, "
            "so the narrower rules after it are never tried"
        )
        yield _risk(one, RiskCode.SHADOWED_RULE, remedy)


def _gives_no_less(rule: Rule, other: Rule, shape: Shape) -> bool:
    own, others = unfiltered_grant(rule, shape), unfiltered_grant(other, shape)
    pairs = ((own.columns, others.columns), (own.queryable_columns, others.queryable_columns))
    has_its_columns = all(not mine or (theirs and theirs <= mine) for mine, theirs in pairs)
    has_its_table = (rule.schema_, rule.electric) == (other.schema_, other.electric)
    return not rule.wheres and has_its_columns and has_its_table


def _client_chosen(one: RuleReads, config: Config) -> Iterator[Risk]:
    tells_issuers_apart = len(one.issuers) < len(config.login_issuers)

    def is_the_callers(read: Read) -> bool:
        return read.variable in ("claims", "tenant") or (read == _ISSUER and tells_issuers_apart)

    def is_the_clients(read: Read) -> bool:
        return read.variable in _FROM_THE_CLIENT

    chosen = sorted({read.variable for read in one.reads if is_the_clients(read)})
    if chosen and not (one.may_match_visitors or one.is_held_by(is_the_callers, is_the_clients)):
        remedy = (
            f"check the client's {' and '.join(chosen)} against a claim or a fact, as in "
            "when: query.org in claims.orgs; now anyone who is signed in gets the rows they name"
        )
        yield _risk(one, RiskCode.CLIENT_CHOSEN, remedy)


def _editable_claim(one: RuleReads, config: Config) -> Iterator[Risk]:
    asked = [one.rule.ask.authorizer] if one.rule.ask else []
    for_any_issuer = editable_in(one.sources, asked, config)
    for issuer in one.issuers:
        if remedy := for_any_issuer or _profile_in(one.reads, issuer):
            yield _risk(one, RiskCode.EDITABLE_CLAIM, remedy, issuer)


def _profile_in(reads: set[Read], issuer: Issuer) -> str | None:
    if not (issuer.fetches_keys or issuer.introspection):  # your own app vouches for its claims
        return None
    is_entra = "//login.microsoftonline." in f"{issuer.issuer} {issuer.jwks_url}"
    for name in sorted(read.key for read in reads if read.variable == "claims" and read.key):
        if _IS_OF_THE_PROFILE(name) or (is_entra and name in _UNVERIFIED_BY_ENTRA):
            return (
                f"go by sub, or by a role or a group, in place of {name}; unless you have locked "
                f"it at the provider, the users of issuer {issuer.name} can set it themselves"
            )
    return None


def editable_in(sources: Iterable[Source], asked: list[str], config: Config) -> str | None:
    """The remedy, if these expressions or the statements behind them read what users can edit."""
    expressions = expressions_in(sources, config)
    names = [config.facts[fact].authorizer for one in expressions for fact in one.facts]
    texts = sorted(word for one in expressions for word in one.words)
    texts += [config.authorizers[name].sql or "" for name in (*asked, *names) if name]
    if found := next(filter(None, map(_EDITABLE, texts)), None):
        return (
            f"read what only your backend can set, such as app_metadata, in place of {found[0]}; "
            "users can put anything there"
        )
    return None


def _unscoped_tenant(one: RuleReads, config: Config) -> Iterator[Risk]:
    for issuer in one.issuers:
        names = _naming_the_tenant(issuer, config)
        if names is None or one.is_held_by(names.__contains__, lambda r: r.variable == "claims"):
            continue
        if issuer.has_tenants or issuer.is_for_any_entra_tenant:
            what = "tenant"
        elif issuer.key_from:
            what = " or ".join(sorted(f"claims.{n.key}" for n in names)) or "the claim of its key"
        else:
            what = "claims.tid"
        remedy = (
            f"filter on {what}, or test it in when; any tenant of issuer {issuer.name} can sign "
            "any other claim, and so get another tenant's rows by this rule"
        )
        yield _risk(one, RiskCode.UNSCOPED_TENANT, remedy, issuer)


def _naming_the_tenant(issuer: Issuer, config: Config) -> set[Read] | None:
    """What a tenant's signature vouches for. None if the issuer has no tenants."""
    if issuer.has_tenants:
        return {_TENANT, _ISS}
    if issuer.takes_any_tenant:
        return {_TENANT, _ISS, Read("claims", "tid")}
    if issuer.key_from:
        asked = issuer.key_from
        sources = fact_checks.sources_of_call(asked.authorizer, asked.input, config)
        reads = reads_in(sources, config)
        return {read for read in reads if read.key} if reads else None
    return None


def _shared_subjects(one: RuleReads, shape_reads_issuer: bool) -> Iterator[Risk]:
    claims = {read.key for read in one.reads if read.variable == "claims"}
    if not (claims or _TENANT in one.reads) or one.reads & {_ISSUER, _ISS}:
        return
    # Reading `tenant` fails for an issuer that has none.
    issuers = [i for i in one.issuers if _TENANT not in one.reads or i.takes_any_tenant]
    for first, second in itertools.combinations(issuers, 2):
        subjects = {None, *(issuer.subject_claim.partition(".")[0] for issuer in (first, second))}
        if _may_share_ids(first, second) and (claims & subjects or not shape_reads_issuer):
            remedy = (
                f'test issuer in this rule, as in when: issuer == "{first.name}"; {first.name} '
                f"and {second.name} may each have a user with one ID, who would get the same rows"
            )
            yield _risk(one, RiskCode.SHARED_SUBJECTS, remedy, first, second)


def _may_share_ids(one: Issuer, other: Issuer) -> bool:
    """Whether two parties give out their IDs. Those that name no party are all your own app."""
    if one.session and other.session and not (one.issuer or other.issuer):
        return urlsplit(one.session.url).netloc != urlsplit(other.session.url).netloc
    return _party(one) != _party(other)


def _party(issuer: Issuer) -> object:
    asked = issuer.introspection.url if issuer.introspection else issuer.jwks_url
    return issuer.issuer or issuer.key_from or (asked and (asked, issuer.jwks_headers))
