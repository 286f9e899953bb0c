"""A rule's CEL, taken apart at `&&`, `||` and `?:`, to see what is compared with what."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from authz.loader import fact_checks
from authz.loader.fact_checks import Source
from authz.policy.cel_reads import Read, Reads
from authz.policy.cel_tree_pb2 import Expr
from authz.policy.expressions import Expression
from authz.settings.model import Ask, Config


class Term(NamedTuple):
    """A part that is not taken apart further, such as `query.org in facts.orgs`."""

    reads: frozenset[Read]  # with those of its facts, and of the question behind its answer
    values_read: frozenset[Read]  # less those that it only tests for
    words: frozenset[str]  # the names and the text that it spells out
    operator: str

    @property
    def is_negated(self) -> bool:
        return self.operator in ("!_", "_!=_")


def expressions_in(sources: Iterable[Source], config: Config) -> list[Expression]:
    """Their own, and those of each fact that they read."""
    return [one for source in sources for one, _ in fact_checks.with_facts(source, config)]


def reads_in(sources: Iterable[Source], config: Config) -> set[Read]:
    return {read for one in expressions_in(sources, config) for read in one.reads}


class Terms:
    def __init__(self, ask: Ask | None, config: Config) -> None:
        self._ask, self._config = ask, config

    def implies(self, condition: str, test: Callable[[Term], bool]) -> bool:
        """Whether the condition can be true only by way of a term that passes the test."""
        return self._implies(_tree(condition), test)

    def _implies(self, expr: Expr, test: Callable[[Term], bool]) -> bool:
        expr = self._unnamed(expr)
        if expr.call.function not in ("_&&_", "_||_"):
            return test(self._term(expr))
        some_or_all = any if expr.call.function == "_&&_" else all
        return some_or_all(self._implies(Expr.FromString(arg), test) for arg in expr.call.args)

    def choices(self, value: str, is_a_check: Callable[[Term], bool]) -> list[Term]:
        """What the value can be. A `?:` stays whole if its condition is a check."""
        pending, found = [_tree(value)], []
        while pending:
            expr = self._unnamed(pending.pop())
            args = list(map(Expr.FromString, expr.call.args))
            if expr.call.function == "_?_:_" and not is_a_check(self._term(args[0])):
                pending += args[1:]
            else:
                found.append(self._term(expr))
        return found

    def _unnamed(self, expr: Expr) -> Expr:
        """A fact that is only a name for more CEL gives way to that CEL."""
        read = Reads(expr).only
        fact = self._config.facts.get(read.key or "") if read and read.variable == "facts" else None
        return self._unnamed(_tree(fact.value)) if fact and not fact.authorizer else expr

    def _term(self, expr: Expr) -> Term:
        own, words = Reads(expr), set[str]()
        sources = [Source((), f"facts.{r.key}") for r in own.certain if r.variable == "facts"]
        if self._ask and any(read.variable == "answer" for read in own.certain):
            sources += fact_checks.sources_of_call(
                self._ask.authorizer, self._ask.input, self._config
            )
            words.add(self._ask.authorizer)
        behind = expressions_in(sources, self._config)
        return Term(
            frozenset(own.certain).union(*(one.reads for one in behind)),
            frozenset(own.values_read).union(*(one.values_read for one in behind)),
            frozenset(words).union(own.words, *(one.words for one in behind)),
            expr.call.function,
        )


def _tree(text: str) -> Expr:
    return Expression(text, answered=True).tree
