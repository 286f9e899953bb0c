"""The ways round an issuer's `ask`: by another issuer of the same users, or by a shape token."""

import itertools
from collections.abc import Iterator

from authz.base.risks import RiskCode
from authz.decision.grants.closed import shape_tokens_of
from authz.loader.fact_checks import sources_of_ask
from authz.loader.issuer_checks import take_the_same_tokens
from authz.loader.risks.reach import RuleInShape
from authz.loader.risks.risk import Risk
from authz.loader.risks.several_issuers import NAMING_THE_ISSUER, may_share_ids
from authz.loader.risks.terms import asked_by, reads_in
from authz.policy.cel_reads import Read
from authz.settings.issuers import Issuer
from authz.settings.model import Config
from authz.settings.shapes import Ask


def asks_of(config: Config) -> dict[str, set[str]]:
    """The authorizers that each issuer asks, by its name."""
    return {issuer.name: _authorizers_of(issuer.ask, config) for issuer in config.issuers}


def in_rule(one: RuleInShape, asks: dict[str, set[str]]) -> Iterator[Risk]:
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
            yield _risk(issuer, other, config, closes=one.shape_name)


def in_shape_tokens(config: Config) -> Iterator[Risk]:
    asks = asks_of(config)
    for issuer in config.issuers:
        yield from _in_gatekeeper(issuer, config)
        for other in config.login_issuers if issuer.shape_tokens else ():
            carries_over = _is_another_key(issuer, other) or _bans_users(other, config)
            if carries_over and _skips_the_ask(issuer, other, asks, []):
                yield _risk(issuer, other, config, closes=shape_tokens_of(issuer.name))


def _in_gatekeeper(issuer: Issuer, config: Config) -> Iterator[Risk]:
    if not (issuer.ask and config.gatekeeper):
        return
    ask = config.gatekeeper.ask
    if _authorizers_of(issuer.ask, config) - _authorizers_of(ask, config):
        remedy = f"give it an ask of what issuer {issuer.name} asks, directly or by a fact"
    elif _reads_of(ask, config) & NAMING_THE_ISSUER:
        remedy = "read neither issuer nor claims.iss in its ask, where they name the gatekeeper"
    else:
        return
    remedy += "; its tokens now outlive a revoked login by up to their ttl"
    closes = (shape_tokens_of(config.gatekeeper.as_issuer.name),)
    yield Risk(RiskCode.UNREVOKED_TOKENS, ("gatekeeper",), remedy, closes, (issuer.name,))


def _skips_the_ask(
    issuer: Issuer, other: Issuer, asks: dict[str, set[str]], accept: list[RiskCode]
) -> bool:
    """Whether `issuer` has the users of `other`, and does not ask all that it asks."""
    if asks[other.name] <= asks[issuer.name]:
        return False
    is_said_to_share = RiskCode.SHARED_SUBJECTS in (*accept, *issuer.accept, *other.accept)
    return is_said_to_share or not may_share_ids(issuer, other)


def _is_another_key(issuer: Issuer, other: Issuer) -> bool:
    """One token's revocation carries over only to another key of its kind, as in a rotation."""
    is_alike = (issuer.audience, issuer.shape_tokens) == (other.audience, other.shape_tokens)
    return is_alike and not (issuer.lookup or other.lookup)


def _bans_users(issuer: Issuer, config: Config) -> bool:
    subject = {Read("claims", None), Read("claims", issuer.subject_claim.partition(".")[0])}
    return bool(subject & _reads_of(issuer.ask, config))


def _reads_of(ask: Ask | None, config: Config) -> set[Read]:
    return reads_in(sources_of_ask(ask, config), config)


def _authorizers_of(ask: Ask | None, config: Config) -> set[str]:
    return set(asked_by(sources_of_ask(ask, config), ask, config))


def _risk(issuer: Issuer, other: Issuer, config: Config, closes: str) -> Risk:
    remedy = (
        f"give it an ask of what issuer {other.name} asks, directly or by a fact, with "
        f"claims.{issuer.subject_claim} as the user; or accept this if it stops them itself; "
        "the two have the same users, so a revoked one can go on by this one's credentials"
    )
    at = ("issuers", config.issuers.index(issuer))
    return Risk(RiskCode.UNREVOKED_TOKENS, at, remedy, (closes,), (issuer.name,))
