"""The risks in a rule."""

import re
from collections.abc import Iterator
from functools import partial

from authz.base.risks import RiskCode
from authz.loader import fact_checks
from authz.loader.risks import several_issuers
from authz.loader.risks.choice import Choice, Trust
from authz.loader.risks.issuers import editable_in, profile_in
from authz.loader.risks.risk import Risk, RuleInShape, always_matches
from authz.loader.risks.terms import Reading, Term
from authz.policy.cel_reads import Read
from authz.policy.rules import unfiltered_grant
from authz.settings.issuers import Issuer, KeyFromIssuer
from authz.settings.model import Config
from authz.settings.shapes import Rule, Shape

_FROM_THE_CLIENT = ("path", "params", "query", "headers")
_TENANT, _ISSUER, _ISS = Read("tenant", None), Read("issuer", None), Read("claims", "iss")
_NAMES_STAFF = re.compile(r"(?i)admin|staff|super.?user|support|operator|auditor|^root$").search
# The admin of one organisation is no member of your staff.
_NAMES_A_CUSTOMER = re.compile(r"(?i)(?<!\.)org|team|workspace|tenant|project|account|^o$").search

# Better Auth leaves these in the session of a member whom someone else has removed.
_LAST_CHOSEN = {"activeOrganizationId", "activeTeamId"}
_SESSION = Read("claims", "session")


def risks(config: Config) -> Iterator[Risk]:
    asks = several_issuers.asks_of(config)
    for name, shape in config.shapes.items():
        rules = [RuleInShape(config, name, index) for index in range(len(shape.rules))]
        yield from several_issuers.risks(rules)
        for one in rules:
            yield from _shadowed_rule(one)
            yield from _client_chosen(one)
            yield from _editable_claim(one)
            yield from _stale_membership(one)
            yield from _unscoped_tenant(one)
            yield from several_issuers.unrevoked_in_rule(one, asks)


def _shadowed_rule(one: RuleInShape) -> Iterator[Risk]:
    is_narrower = (not _gives_no_less(later, one.rule, one.shape) for later in one.later)
    # A `when` that is always true is meant, as it may come from a variable that is a switch.
    if not one.rule.when and always_matches(one.rule, {}) and any(is_narrower):
        remedy = (
            "give this rule a when, or move it to the end; it matches every caller, "
            "so the narrower rules after it are never tried"
        )
        yield one.risk(RiskCode.SHADOWED_RULE, remedy)


def _gives_no_less(rule: Rule, other: Rule, shape: Shape) -> bool:
    own, others = unfiltered_grant(rule, shape), unfiltered_grant(other, shape)
    pairs = ((own.columns, others.columns), (own.queryable_columns, others.queryable_columns))
    has_its_columns = all(not mine or (theirs and theirs <= mine) for mine, theirs in pairs)
    has_its_table = (rule.schema_, rule.electric) == (other.schema_, other.electric)
    return not rule.wheres and has_its_columns and has_its_table


def _is_the_callers(read: Read) -> bool:
    return read.variable in ("claims", "tenant")


def _is_the_clients(read: Read) -> bool:
    return read.variable in _FROM_THE_CLIENT


def _is_for_staff(one: RuleInShape, term: Term) -> bool:
    """Whether a test picks out the app's own staff, who may look at any customer's rows."""
    if term.reads == {_ISSUER}:
        return len(one.issuers) < len(one.config.login_issuers)
    if term.is_negated or any(map(_is_the_clients, term.reads)):
        return False
    if any(map(_NAMES_A_CUSTOMER, term.words)) or not any(map(_is_the_callers, term.values_read)):
        return False
    if any("workos" in (issuer.issuer or "") for issuer in one.issuers):
        return False  # its `role` is always one organisation's
    return _names_staff(term)


def _names_staff(term: Term) -> bool:
    roles = [text for text in term.constants if isinstance(text, str) and text.strip(" ,")]
    if roles and any(read.variable == "answer" for read in term.reads):
        return False  # a role in a row is usually that of one membership
    return all(map(_NAMES_STAFF, roles)) if roles else any(map(_NAMES_STAFF, term.words))


def _tests_the_caller(term: Term) -> bool:
    is_a_check = any(map(_is_the_clients, term.values_read))
    return any(map(_is_the_callers, term.values_read)) and (is_a_check or not term.is_negated)


def _client_chosen(one: RuleInShape) -> Iterator[Risk]:
    chosen = sorted({read.variable for read in one.reads if _is_the_clients(read)})
    deciding = Reading((source for source in one.sources if source.at[0] != "and"), one.config)
    only_narrows = one.rule.where and not any(map(_is_the_clients, deciding.reads))
    if not chosen or only_narrows or one.may_match_visitors:
        return
    trust = Trust(_is_the_callers, _is_the_clients, partial(_is_for_staff, one), _tests_the_caller)
    if not Choice(one.rule, trust, one.config).is_held:
        remedy = (
            f"compare the client's {' and '.join(chosen)} with a claim or a fact, as in "
            "when: query.org in claims.orgs, or put its filter under `and` if it only narrows what "
            "they may have; or accept this if they may have any row; "
            "now a caller gets whichever rows they name"
        )
        yield one.risk(RiskCode.CLIENT_CHOSEN, remedy)


def _editable_claim(one: RuleInShape) -> Iterator[Risk]:
    for_any_issuer = editable_in(one, one.config)
    for issuer in one.issuers:
        if remedy := for_any_issuer or profile_in(one.reads, issuer):
            yield one.risk(RiskCode.EDITABLE_CLAIM, remedy, issuer)


def _stale_membership(one: RuleInShape) -> Iterator[Risk]:
    """What a session last chose needs the same check as what a client chooses."""
    if _SESSION not in one.reads or not (chosen := _LAST_CHOSEN & one.words):
        return

    def is_the_users(read: Read) -> bool:
        return _is_the_callers(read) and read != _SESSION

    def tests_the_user(term: Term) -> bool:
        return _SESSION in term.values_read and any(map(is_the_users, term.values_read))

    trust = Trust(is_the_users, _SESSION.__eq__, partial(_is_for_staff, one), tests_the_user)
    choice = Choice(one.rule, trust, one.config)
    unchecked = {name for name in chosen if not choice.checks(name)}
    # A check of the organisation says nothing of the team, though both are in `claims.session`.
    if 0 < len(unchecked) < len(chosen) or not choice.is_held:
        remedy = (
            f"check {min(unchecked or chosen)} in the rule's when, against a fact about "
            "claims.user.id; Better Auth leaves it in the session of a member who has been removed"
        )
        yield one.risk(RiskCode.STALE_MEMBERSHIP, remedy, *one.issuers)


def _unscoped_tenant(one: RuleInShape) -> Iterator[Risk]:
    for issuer in one.issuers:
        names = _naming_the_tenant(issuer, one.config)
        if names is None or one.is_public or _is_held_to(names, issuer, one):
            continue
        if issuer.has_tenants or issuer.is_for_any_entra_tenant:
            what = "tenant"
        elif isinstance(issuer, KeyFromIssuer):
            what = " or ".join(sorted(f"claims.{n.key}" for n in names)) or "the claim of its key"
        else:
            what = "claims.tid"
        remedy = (
            f"filter on {what}, or keep the rule for one tenant by when; any tenant of issuer "
            f"{issuer.name} can sign any other claim, and so get another tenant's rows by this rule"
        )
        yield one.risk(RiskCode.UNSCOPED_TENANT, remedy, issuer)


def _is_held_to(tenant: set[Read], issuer: Issuer, one: RuleInShape) -> bool:
    def is_the_tenants_word(read: Read) -> bool:
        return read.variable == "claims" or _is_the_clients(read)

    def is_for_some_tenants(term: Term) -> bool:
        reads = {read for read in term.values_read if read.variable != "facts"}
        if one.rule.where:  # rows that every tenant with some plan may have, say
            reads = {read for read in reads if read.variable != "answer"}
        return not term.is_negated and bool(reads) and reads <= tenant

    def is_for_one_tenant(term: Term) -> bool:
        if term.reads == {_ISSUER}:  # as in `issuer == "staff" || tenant == "hq"`
            return term.operator == "_==_" and issuer.name not in term.words
        reads = {read for read in term.reads if read.variable != "facts"}
        return term.operator == "_==_" and bool(reads) and reads <= tenant

    trust = Trust(tenant.__contains__, is_the_tenants_word, is_for_one_tenant, is_for_some_tenants)
    return Choice(one.rule, trust, one.config).is_held


def _naming_the_tenant(issuer: Issuer, config: Config) -> set[Read] | None:
    """What a tenant's signature vouches for. None if the issuer has no tenants."""
    if issuer.has_tenants:
        return {_TENANT, _ISS}
    if issuer.takes_any_tenant:
        return {_TENANT, _ISS, Read("claims", "tid")}
    if isinstance(issuer, KeyFromIssuer):
        reads = Reading(fact_checks.sources_of_call(issuer.key_from, config), config).reads
        return {read for read in reads if read.key} if reads else None
    return None
