"""The risks between issuers: shared keys, shared IDs, and ways round another's `ask`."""

import itertools
from collections.abc import Iterator

from authz.base.risks import RiskCode
from authz.decision.grants.closed import shape_tokens_of
from authz.loader.issuer_checks import take_the_same_tokens
from authz.loader.risks.risk import Risk, RuleInShape
from authz.loader.risks.terms import Reading, reading_of
from authz.policy.cel_reads import Read
from authz.settings.issuers import IntrospectionIssuer, Issuer, JwksIssuer, SessionIssuer
from authz.settings.model import Config
from authz.settings.shapes import Rule

_TENANT = Read("tenant", None)
_NAMING_THE_ISSUER = {Read("issuer", None), Read("claims", "iss")}


def risks(rules: list[RuleInShape]) -> Iterator[Risk]:
    for index, one in enumerate(rules):
        yield from _unknown_issuer(one)
        if len(one.config.login_issuers) > 1 and not one.is_public:
            yield from _shared_key(one)
            yield from _shared_subjects(one, rules[:index])


def _unknown_issuer(one: RuleInShape) -> Iterator[Risk]:
    names = [issuer.name for issuer in one.config.issuers]
    named = {name for expression in one.expressions for name in expression.issuers_named}
    if named - {"", *names}:  # a visitor's is empty
        remedy = f"compare issuer only with {', '.join(names)}; no caller has any other name"
        yield one.risk(RiskCode.UNKNOWN_ISSUER, remedy)


def _shared_key(one: RuleInShape) -> Iterator[Risk]:
    for issuer, other in itertools.product(one.issuers, one.config.login_issuers):
        if issuer is other or not take_the_same_tokens(issuer, other):
            continue
        skips_its_ask = other.ask and issuer.ask != other.ask
        if skips_its_ask or not (other in one.issuers or issuer.require):
            remedy = (
                f"give {issuer.name} and {other.name} each its own key or audience; a token of "
                f"{other.name} now passes as one of {issuer.name}, if it is sent where that looks"
            )
            yield one.risk(RiskCode.SHARED_KEY, remedy, issuer, other)


def _shared_subjects(one: RuleInShape, earlier: list[RuleInShape]) -> Iterator[Risk]:
    goes_by_a_claim = any(read.variable in ("claims", "tenant") for read in one.values_read)
    picking_rows = Reading((s for s in one.sources if s.at != ("when",)), one.config).reads
    if not goes_by_a_claim or picking_rows & _NAMING_THE_ISSUER:
        return
    for first, second in _issuers_with_the_same_rows(one, earlier):
        if _may_share_ids(first, second):
            remedy = (
                f'keep these rows for one issuer only, as in when: issuer == "{first.name}", '
                "or accept this if both mean the same users; "
                f"{first.name} and {second.name} may each have a user with one ID, or one role"
            )
            yield one.risk(RiskCode.SHARED_SUBJECTS, remedy, first, second)


def _issuers_with_the_same_rows(
    one: RuleInShape, earlier: list[RuleInShape]
) -> Iterator[tuple[Issuer, Issuer]]:
    # Reading `tenant` fails for an issuer that has none.
    issuers = [i for i in one.issuers if _TENANT not in one.reads or i.takes_any_tenant]
    if not one.reads & _NAMING_THE_ISSUER:
        yield from itertools.combinations(issuers, 2)
    for twin in earlier if one.rule.params else ():  # one filter in two rules is still one filter
        if _rows_of(twin.rule) == _rows_of(one.rule):
            yield from itertools.product([i for i in twin.issuers if i not in issuers], issuers)


def _rows_of(rule: Rule) -> object:
    return rule.where, rule.params, rule.schema_, rule.electric


def _may_share_ids(one: Issuer, other: Issuer) -> bool:
    """Whether two parties give out their IDs. Those that name no party are all your own app."""
    is_named = one.issuer or other.issuer
    if isinstance(one, SessionIssuer) and isinstance(other, SessionIssuer) and not is_named:
        return one.session.url != other.session.url
    return _party(one) != _party(other)


def _party(issuer: Issuer) -> object:
    if issuer.issuer:
        return issuer.issuer
    if isinstance(issuer, JwksIssuer):
        return issuer.jwks_url, issuer.jwks_headers
    if isinstance(issuer, IntrospectionIssuer):
        return issuer.introspection.url, {}
    return issuer.given("key_from")


def asks_of(config: Config) -> dict[str, set[str]]:
    """The authorizers that each issuer asks, by its name."""
    return {one.name: set(reading_of(one.ask, config).authorizers) for one in config.issuers}


def unrevoked_in_rule(one: RuleInShape, asks: dict[str, set[str]]) -> Iterator[Risk]:
    if one.is_public:
        return
    config = one.config
    for issuer, other in itertools.product(one.issuers, config.login_issuers):
        if not _skips_the_ask(issuer, other, asks, one.shape.accept):
            continue
        if take_the_same_tokens(issuer, other):  # which is the risk `shared_key`
            continue
        is_another_key = other in one.issuers and _is_another_key(issuer, other)
        if is_another_key or _bans_users(other, config):
            yield _unrevoked(issuer, other, config, closes=one.shape_name)


def unrevoked_in_shape_tokens(config: Config) -> Iterator[Risk]:
    asks = asks_of(config)
    for issuer in config.issuers:
        yield from _in_gatekeeper(issuer, asks[issuer.name], config)
        for other in config.login_issuers if issuer.shape_tokens else ():
            carries_over = _is_another_key(issuer, other) or _bans_users(other, config)
            if carries_over and _skips_the_ask(issuer, other, asks, []):
                yield _unrevoked(issuer, other, config, closes=shape_tokens_of(issuer.name))


def _in_gatekeeper(issuer: Issuer, asked: set[str], config: Config) -> Iterator[Risk]:
    if not (issuer.ask and config.gatekeeper):
        return
    gatekeeper = reading_of(config.gatekeeper.ask, config)
    if not asked.issubset(gatekeeper.authorizers):
        remedy = f"give it an ask of what issuer {issuer.name} asks, directly or by a fact"
    elif gatekeeper.reads & _NAMING_THE_ISSUER:
        remedy = "read neither issuer nor claims.iss in its ask, where they name the gatekeeper"
    else:
        return
    remedy += "; its tokens now outlive a revoked login by up to their ttl"
    closes = (shape_tokens_of(config.gatekeeper.as_issuer.name),)
    yield Risk(RiskCode.UNREVOKED_TOKENS, ("gatekeeper",), remedy, closes, (issuer.name,))


def _skips_the_ask(
    issuer: Issuer, other: Issuer, asks: dict[str, set[str]], accept: list[str]
) -> bool:
    """Whether `issuer` has the users of `other`, and does not ask all that it asks."""
    if asks[other.name] <= asks[issuer.name]:
        return False
    is_said_to_share = RiskCode.SHARED_SUBJECTS in (*accept, *issuer.accept, *other.accept)
    return is_said_to_share or not _may_share_ids(issuer, other)


def _is_another_key(issuer: Issuer, other: Issuer) -> bool:
    """One token's revocation carries over only to another key of its kind, as in a rotation."""
    is_alike = (issuer.audience, issuer.shape_tokens) == (other.audience, other.shape_tokens)
    return is_alike and not (issuer.lookup or other.lookup)


def _bans_users(issuer: Issuer, config: Config) -> bool:
    subject = {Read("claims", None), Read("claims", issuer.subject_claim.partition(".")[0])}
    return bool(subject & reading_of(issuer.ask, config).reads)


def _unrevoked(issuer: Issuer, other: Issuer, config: Config, closes: str) -> Risk:
    remedy = (
        f"give it an ask of what issuer {other.name} asks, directly or by a fact, with "
        f"claims.{issuer.subject_claim} as the user; or accept this if it stops them itself; "
        "the two have the same users, so a revoked one can go on by this one's credentials"
    )
    at = ("issuers", config.issuers.index(issuer))
    return Risk(RiskCode.UNREVOKED_TOKENS, at, remedy, (closes,), (issuer.name,))
