"""A rule's CEL, taken apart at `&&`, `||` and `?:`, to see what is compared with what."""

from collections.abc import Callable, Iterable
from functools import cache
from typing import NamedTuple

from authz.loader import fact_checks
from authz.loader.fact_checks import CelSource
from authz.policy.cel_reads import Read, Reads
from authz.policy.cel_tree_pb2 import Expr
from authz.policy.expressions import Expression
from authz.settings.model import Config
from authz.settings.shapes import Ask

# Facts are opened only so deep, to bound the work. A deeper one is one term.
_MAX_OPENED = 8


class Term(NamedTuple):
    """A part that is not taken apart further, such as `query.org in facts.orgs`."""

    reads: frozenset[Read]  # with those of its facts, and of the question behind its answer
    values_read: frozenset[Read]  # less those that it only tests for
    words: frozenset[str]  # the names and the text that it and they spell out
    constants: frozenset[str | bool]  # its own
    operator: str

    @property
    def is_negated(self) -> bool:
        is_false = self.operator == "_==_" and False in self.constants
        return is_false or self.operator in ("!_", "_!=_")


def expressions_in(sources: Iterable[CelSource], config: Config) -> list[Expression]:
    """Their own, and those of each fact that they read."""
    return [one for source in sources for one, _ in fact_checks.with_facts(source, config)]


def reads_in(sources: Iterable[CelSource], config: Config) -> set[Read]:
    return {read for one in expressions_in(sources, config) for read in one.reads}


def asked_by(sources: Iterable[CelSource], ask: Ask | None, config: Config) -> list[str]:
    """The authorizers of these expressions' facts, and that of the `ask`."""
    expressions = expressions_in(sources, config)
    names = [config.facts[fact].authorizer for one in expressions for fact in one.facts]
    return [name for name in dict.fromkeys([*names, ask.authorizer if ask else None]) if name]


class Terms:
    def __init__(self, ask: Ask | None, config: Config) -> None:
        self._ask, self._config = ask, config

    def implies(self, condition: str, test: Callable[[Term], bool]) -> bool:
        """Whether the condition can be true only by way of a term that passes the test."""

        @cache  # facts may name one another many times
        def implied(serialized: bytes, opened: int) -> bool:
            expr = Expr.FromString(serialized)
            if inner := self._inside_fact(expr, opened):
                return implied(inner.SerializeToString(), opened + 1)
            if expr.call.function not in ("_&&_", "_||_"):
                return test(self._term(expr))
            some_or_all = any if expr.call.function == "_&&_" else all
            return some_or_all(implied(arg, opened) for arg in expr.call.args)

        return implied(_tree(condition).SerializeToString(), 0)

    def choices(
        self, value: str, stays_whole: Callable[[list[Term]], bool], is_list: bool = False
    ) -> list[Term]:
        """What the value, or an item of it, can be. `stays_whole` is given the parts of a `?:`."""
        found: list[Term] = []
        pending, seen = [(_tree(value), 0, is_list)], set()
        while pending:
            expr, opened, is_list = pending.pop()
            parts = list(map(Expr.FromString, expr.call.args or expr.list.elements))
            if inner := self._inside_fact(expr, opened):
                if (key := (inner.SerializeToString(), is_list)) not in seen:
                    seen.add(key)
                    pending.append((inner, opened + 1, is_list))
            elif expr.call.function == "_?_:_" and not stays_whole(list(map(self._term, parts))):
                pending += [(part, opened, is_list) for part in parts[1:]]
            elif expr.HasField("list"):  # in an item, + joins text
                pending += [(part, opened, False) for part in parts]
            elif is_list and expr.call.function == "_+_":
                pending += [(part, opened, True) for part in parts]
            else:
                found.append(self._term(expr))
        return found

    def _inside_fact(self, expr: Expr, opened: int) -> Expr | None:
        """The CEL of a fact that is only a name for it."""
        read = Reads(expr).only if opened < _MAX_OPENED else None
        fact = self._config.facts.get(read.key or "") if read and read.variable == "facts" else None
        return _tree(fact.value) if fact and not fact.authorizer else None

    def _term(self, expr: Expr) -> Term:
        own, words = Reads(expr), set[str]()
        sources = [CelSource((), f"facts.{r.key}") for r in own.certain if r.variable == "facts"]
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
            frozenset(own.constants),
            expr.call.function,
        )


def _tree(text: str) -> Expr:
    return Expression(text, answered=True).tree
