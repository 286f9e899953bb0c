"""The risks in a shape that the callers of several issuers reach."""

import itertools
from collections.abc import Iterator

from authz.base.risks import RiskCode
from authz.loader.issuer_checks import take_the_same_tokens
from authz.loader.risks.reach import RuleInShape
from authz.loader.risks.risk import Risk
from authz.loader.risks.terms import reads_in
from authz.policy.cel_reads import Read
from authz.settings.issuers import (
    IntrospectionIssuer,
    Issuer,
    JwksIssuer,
    KeyFromIssuer,
    SessionIssuer,
)
from authz.settings.shapes import Rule

_TENANT = Read("tenant", None)
NAMING_THE_ISSUER = {Read("issuer", None), Read("claims", "iss")}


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
    picking_rows = reads_in((s for s in one.sources if s.at != ("when",)), one.config)
    if not goes_by_a_claim or picking_rows & NAMING_THE_ISSUER:
        return
    for first, second in _issuers_with_the_same_rows(one, earlier):
        if may_share_ids(first, second):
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
    if not one.reads & NAMING_THE_ISSUER:
        yield from itertools.combinations(issuers, 2)
    for twin in earlier if one.rule.params else ():  # one filter in two rules is still one filter
        if _rows_of(twin.rule) == _rows_of(one.rule):
            yield from itertools.product([i for i in twin.issuers if i not in issuers], issuers)


def _rows_of(rule: Rule) -> object:
    return rule.where, rule.params, rule.schema_, rule.electric


def may_share_ids(one: Issuer, other: Issuer) -> bool:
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
    return issuer.key_from if isinstance(issuer, KeyFromIssuer) else None
