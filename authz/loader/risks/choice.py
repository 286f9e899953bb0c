"""Whether a rule lets something that is not trusted choose its rows.

That is the client's own input, which the caller's claims must hold in check. Or it is a claim that
a tenant signs, which the name of that tenant must hold in check.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

from postgast import pg_query_pb2 as pg

from authz.electric.filters import parse_filter, placeholders, placeholders_in
from authz.electric.sql import Node, kind_of, walk
from authz.loader.risks.terms import Term, Terms
from authz.policy.cel_reads import Read
from authz.settings.model import Config
from authz.settings.shapes import Filter, Rule

_CHOOSING = (pg.BoolExpr, pg.CoalesceExpr, pg.CaseExpr)
_SAYS_PUBLIC = re.compile(r"(?i)(is_?)?(public|published)").fullmatch


@dataclass
class Trust:
    is_trusted: Callable[[Read], bool]
    is_untrusted: Callable[[Read], bool]
    may_choose: Callable[[Term], bool]  # whether a test picks out those who may have any row
    may_pass: Callable[[Term], bool]  # the same, for a rule in which no value picks the rows


class Choice:
    def __init__(self, rule: Rule, trust: Trust, config: Config) -> None:
        self._rule, self._trust, self._terms = rule, trust, Terms(rule.ask, config)
        self._conditions = list(filter(None, [rule.when, rule.ask.allow if rule.ask else None]))

    @property
    def is_held(self) -> bool:
        rule = self._rule
        if self._is_implied(self._may_choose):
            return True
        placements = [text for text in (rule.schema_, rule.electric) if text]
        if any(self._standing(text) == "held" for text in placements):
            return True
        filters: list[Rule | Filter] = [rule] if rule.where else []
        filters += [one for one in rule.and_ if not self._can_be_left_out(one)]
        if any(map(self._is_filter_held, filters)):
            return True
        # No value picks the rows, so what is left to ask is who gets them.
        picks = "free" in (*map(self._standing, placements), *self._standings(rule).values())
        return not picks and self._is_implied(self._trust.may_pass)

    def checks(self, word: str) -> bool:
        """Whether the rule matches only if the field of this name is null, or passes a check."""

        def settles_it(term: Term) -> bool:
            is_null = term.operator == "_==_" and len(term.reads) == 1 and not term.constants
            is_settled = word in term.words and (is_null or self._is_a_check(term))
            return is_settled or self._may_choose(term)

        return self._is_implied(settles_it)

    def _is_implied(self, test: Callable[[Term], bool]) -> bool:
        return any(self._terms.implies(condition, test) for condition in self._conditions)

    def _may_choose(self, term: Term) -> bool:
        # In `path.org == claims.org && claims.role == "admin"`, the role is one organisation's.
        return self._trust.may_choose(term) and not self._is_implied(self._is_a_check)

    def _is_a_check(self, term: Term) -> bool:
        reads = term.values_read
        return any(map(self._trust.is_trusted, reads)) and any(map(self._is_untrusted, reads))

    def _is_decided_by_its_test(self, parts: list[Term]) -> bool:
        """Whether a `?:` makes a check, or lets what is not trusted pick one of two constants."""
        test, *branches = parts
        picks = not all(map(self._is_checked, filter(self._is_untrusted, test.values_read)))
        return self._is_a_check(test) or (picks and not any(one.reads for one in branches))

    def _is_untrusted(self, read: Read) -> bool:
        return self._trust.is_untrusted(read) and not self._trust.is_trusted(read)

    def _is_checked(self, read: Read) -> bool:
        """Whether the rule matches only if this value was compared with a trusted one."""

        def settles_it(term: Term) -> bool:
            is_absent = term.is_negated and term.reads == {read} and not term.values_read
            is_compared = read in term.reads and self._is_a_check(term)
            return is_absent or is_compared or self._may_choose(term)

        return self._is_implied(settles_it)

    def _standing(self, value: str, is_list: bool = False) -> Literal["free", "held", "fixed"]:
        """`free` if it can be an unchecked value alone, `held` if it cannot, or else `fixed`."""
        standings = set()
        for term in self._terms.choices(value, self._is_decided_by_its_test, is_list):
            untrusted = list(filter(self._is_untrusted, term.values_read))
            if any(map(self._trust.is_trusted, term.values_read)):
                standings.add("held")
            elif untrusted:
                standings.add("held" if any(map(self._is_checked, untrusted)) else "free")
        if "free" in standings:
            return "free"
        return "held" if standings else "fixed"

    def _can_be_left_out(self, one: Filter) -> bool:
        terms = self._terms.choices(one.when, lambda _: True) if one.when else []
        return any(self._is_untrusted(read) for term in terms for read in term.reads)

    def _standings(self, one: Rule | Filter) -> dict[int, str]:
        is_list = placeholders(one.where)
        return {n: self._standing(text, is_list[n]) for n, text in enumerate(one.params, 1)}

    def _is_filter_held(self, one: Rule | Filter) -> bool:
        standings = self._standings(one)
        held = {number for number, standing in standings.items() if standing == "held"}
        free = {number for number, standing in standings.items() if standing == "free"}
        is_chosen = one is not self._rule and "free" in self._standings(self._rule).values()
        return _is_held(parse_filter(one.where or ""), held, free, is_chosen)


def _is_held(condition: Node, held: set[int], free: set[int], is_chosen: bool) -> bool:
    """Whether a `$n` of `held` limits it, and no alternative in it goes by `free` ones alone.

    `is_chosen` says that a free one stands beside it, as in `org = $1 AND (shared OR owner = $2)`.
    """
    is_and, parts = _parts_of(condition)
    if not parts:
        return _is_test_held(condition, held, free)
    tested = condition.a_expr.lexpr, condition.sub_link.testexpr  # as in `$1 IN (owner, assignee)`
    if any(_is_held(side, held, free, is_chosen) for side in tested):
        return True
    uses = map(placeholders_in, parts) if is_and else ()
    is_chosen |= any(held.isdisjoint(used) and not free.isdisjoint(used) for used in uses)
    loose = [part for part in parts if not _is_held(part, held, free, is_chosen)]
    if len(loose) == len(parts) or (is_chosen and not is_and and not all(map(_is_public, loose))):
        return False
    return is_and or all(free.isdisjoint(placeholders_in(part)) for part in loose)


def _is_test_held(test: Node, held: set[int], free: set[int]) -> bool:
    used = placeholders_in(test)
    has_alternatives = any(isinstance(part, _CHOOSING) for part in walk(test))
    return not held.isdisjoint(used) and (free.isdisjoint(used) or not has_alternatives)


def _is_public(condition: Node) -> bool:
    words = (part.sval for part in walk(condition) if isinstance(part, pg.String))
    return condition.bool_expr.boolop != pg.NOT_EXPR and any(map(_SAYS_PUBLIC, words))


def _parts_of(condition: Node) -> tuple[bool, Sequence[Node]]:
    """Whether a row must meet all of its parts, and those parts. It has none if it is one test."""
    kind, select = kind_of(condition), condition.sub_link.subselect.select_stmt
    if kind == "bool_expr" and condition.bool_expr.boolop != pg.NOT_EXPR:
        return condition.bool_expr.boolop == pg.AND_EXPR, condition.bool_expr.args
    if kind == "a_expr" and condition.a_expr.kind == pg.AEXPR_IN:
        return False, condition.a_expr.rexpr.list.items
    if kind == "a_expr" and condition.a_expr.kind == pg.AEXPR_OP_ANY:
        return False, condition.a_expr.rexpr.a_array_expr.elements
    if kind == "sub_link" and select.HasField("where_clause"):
        return True, [select.where_clause]
    return True, []
