"""A trusted filter, rewritten so that Electric gives the rows that PostgreSQL would.

This runs the denials and corrections of `faults` that need no knowledge of the columns' types. Each
rewrite means to PostgreSQL what the filter meant. `review` does the rest, given the types.
"""

from collections.abc import Iterator, Sequence

from authz.base.cache import cached, size_of
from authz.electric.faults import passes_at
from authz.electric.faults.sites import ClauseSite, FilterSite, TestSite, WrittenTest
from authz.electric.filters import has_subquery, parse_filter, placeholders_in
from authz.electric.polarity import WHOLE_FILTER, Polarity, tests_in
from authz.electric.printing import condition_text
from authz.electric.shape import Grant
from authz.electric.sql import BadSql, Node


class Correction:
    def __init__(self, where: str | bytes, params: Sequence[str] = ()) -> None:
        """Raises BadSql. Without `params`, it is right for all but a few unusual values.

        Bytes are a serialized tree. Printing one can put its tests where no pass corrects them.
        """
        condition = parse_filter(where) if isinstance(where, str) else Node.FromString(where)
        written = Node()
        written.CopyFrom(condition)
        numbers = placeholders_in(condition)
        if 0 in numbers:
            raise BadSql("has $0; number its parameters from $1")
        whole = FilterSite(condition, has_subquery(condition), list(params))
        whole.written_tests += _written_tests(written, WHOLE_FILTER, whole)
        for one in passes_at(WrittenTest):
            for test in whole.written_tests:
                one.run(test)
        _correct(condition, WHOLE_FILTER, whole)
        for one in passes_at(FilterSite):
            one.run(whole)
        whole.written_tests.clear()  # they refer to it, which would keep the trees in memory
        is_same = condition == written
        self.where = where if is_same and isinstance(where, str) else condition_text(condition)
        self._written, self._last_parameter = where, max(numbers, default=0)
        self.params = tuple(whole.params)  # with those that are added for unusual values
        self._denials, self._redos = tuple(whole.denials), tuple(whole.redos)

    def __sizeof__(self) -> int:
        return size_of(*vars(self).values())

    def check(self, params: Sequence[str]) -> None:
        """Raises ValueError for a value that Electric would misread, with no way around it."""
        if self._last_parameter > len(params):
            raise BadSql(f"has ${self._last_parameter}, and no parameter for it")
        for cause_in, args in self._denials:
            if cause := cause_in(params, *args):
                raise ValueError(cause)

    def corrected_for(self, params: tuple[str, ...]) -> tuple[str, tuple[str, ...]]:
        """The where and params that Electric gets."""
        for is_unusual, args in self._redos:
            if is_unusual(params, *args):
                return _redone(self._written, params)
        return self.where, params

    def applied_to(self, grant: Grant) -> Grant:
        corrected = self.corrected_for(grant.params)
        return grant if corrected[0] == grant.where else grant._replace(corrected=corrected)


@cached
def _redone(where: str | bytes, params: tuple[str, ...]) -> tuple[str, tuple[str, ...]]:
    correction = Correction(where, params)
    return correction.where, correction.params


def _written_tests(condition: Node, polarity: Polarity, whole: FilterSite) -> Iterator[WrittenTest]:
    for test, its_polarity in tests_in(condition, polarity):
        yield WrittenTest(test, its_polarity, whole)
        if (select := test.sub_link.subselect.select_stmt).HasField("where_clause"):
            yield from _written_tests(select.where_clause, its_polarity.in_subquery, whole)


def _correct(condition: Node, polarity: Polarity, whole: FilterSite) -> None:
    passes = passes_at(TestSite)
    for test, its_polarity in list(tests_in(condition, polarity)):
        if (select := test.sub_link.subselect.select_stmt).HasField("where_clause"):
            _correct(select.where_clause, its_polarity.in_subquery, whole)
        site = TestSite(test, its_polarity, whole)
        for one in passes:
            one.run(site)
    for one in passes_at(ClauseSite):
        one.run(ClauseSite(condition, whole))
