"""Which way each part of a filter must not err.

A wrong "true" from `a` lets a row in. Under `NOT a`, a wrong "false" does. Under `a IS NOT TRUE`,
a "true" that fails to come does. SQL's third outcome, null, keeps these three apart.
"""

from collections.abc import Iterator
from typing import NamedTuple

from postgast import pg_query_pb2 as pg

from authz.electric.filters import never_null
from authz.electric.sql import Node, find_all, kind_of

# The outcome that each tests for, and whether it wants it.
BOOLEAN_TESTS = {
    pg.IS_TRUE: (True, True),
    pg.IS_NOT_TRUE: (True, False),
    pg.IS_FALSE: (False, True),
    pg.IS_NOT_FALSE: (False, False),
}


class Polarity(NamedTuple):
    outcome: bool  # the one that the rest of the filter looks for
    lets_in: bool  # or else that outcome keeps a row out

    @property
    def unsafe_outcome(self) -> bool:
        """The outcome that lets a row in if it is given in the place of its opposite."""
        return self.outcome == self.lets_in

    @property
    def negated(self) -> "Polarity":
        return Polarity(not self.outcome, self.lets_in)

    @property
    def in_subquery(self) -> "Polarity":
        """That of a subquery's own WHERE."""
        return Polarity(outcome=True, lets_in=self.unsafe_outcome)


WHOLE_FILTER = Polarity(outcome=True, lets_in=True)


def tests_in(condition: Node, polarity: Polarity) -> Iterator[tuple[Node, Polarity]]:
    """What stands under AND, OR, NOT and IS TRUE or the like. A subquery is one test."""
    if kind_of(condition) == "bool_expr":
        is_not = condition.bool_expr.boolop == pg.NOT_EXPR
        for part in condition.bool_expr.args:
            yield from tests_in(part, polarity.negated if is_not else polarity)
    elif condition.boolean_test.booltesttype in BOOLEAN_TESTS:
        outcome, is_wanted = BOOLEAN_TESTS[condition.boolean_test.booltesttype]
        lets_in = polarity.lets_in if polarity.outcome == is_wanted else not polarity.lets_in
        yield from tests_in(condition.boolean_test.arg, Polarity(outcome, lets_in))
    else:
        yield condition, polarity


def guarded_columns(condition: Node, wanted: pg.SubLink | pg.A_Expr) -> set[str]:
    """The columns that are not null wherever this test's outcome counts."""
    guarded: set[str] = set()
    for part in find_all(condition, pg.BoolExpr, skip="subselect"):
        if part.boolop == pg.AND_EXPR:
            tests = (test for term in part.args for test, _ in tests_in(term, WHOLE_FILTER))
            if any(wanted in (test.sub_link, test.a_expr) for test in tests):
                guarded |= never_null(part.args)
    return guarded
