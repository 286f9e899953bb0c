"""A rule's CEL, taken apart at `&&`, `||` and `?:`, to see what is compared with what."""

from collections.abc import Callable, Iterable
from functools import cache, partial

from authz.loader.fact_checks import CelSource, sources_of_ask, sources_of_call, with_facts
from authz.policy.cel_reads import Reads
from authz.policy.cel_tree_pb2 import Expr
from authz.policy.expressions import Expression
from authz.settings.model import Config
from authz.settings.shapes import Ask

# Facts are opened only so deep, to bound the work. A deeper one is one term.
_MAX_OPENED = 8


class Reading:
    """What some expressions read, themselves or by way of facts. `ask` is theirs, if any."""

    def __init__(
        self, sources: Iterable[CelSource], config: Config, ask: Ask | None = None
    ) -> None:
        self.expressions = [one for source in sources for one, _ in with_facts(source, config)]
        self.reads = {read for one in self.expressions for read in one.reads}
        # The same, less those that are only tested for.
        self.values_read = {read for one in self.expressions for read in one.values_read}
        self.words = {word for one in self.expressions for word in one.words}
        facts = [config.facts[name] for one in self.expressions for name in one.facts]
        self.authorizers = [call.authorizer for call in (*facts, ask) if call and call.authorizer]


def reading_of(ask: Ask | None, config: Config) -> Reading:
    return Reading(sources_of_ask(ask, config), config, ask)


class Term:
    """A part that is not taken apart further, such as `query.org in facts.orgs`.

    It also reads what its facts do, and the question behind its answer. Its constants are its own.
    """

    def __init__(self, expr: Expr, ask: Ask | None, config: Config) -> None:
        own = Reads(expr)
        sources = [CelSource((), f"facts.{r.key}") for r in own.certain if r.variable == "facts"]
        self.words = own.words
        if ask and any(read.variable == "answer" for read in own.certain):
            sources += sources_of_call(ask, config)
            self.words.add(ask.authorizer)
        behind = Reading(sources, config)
        self.words |= behind.words
        self.reads = behind.reads.union(own.certain)
        self.values_read = behind.values_read | own.values_read
        self.constants, self.operator = own.constants, expr.call.function
        is_false = self.operator == "_==_" and False in self.constants
        self.is_negated = is_false or self.operator in ("!_", "_!=_")


class Terms:
    def __init__(self, ask: Ask | None, config: Config) -> None:
        self._config = config
        self._term = partial(Term, ask=ask, config=config)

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


def _tree(text: str) -> Expr:
    return Expression(text, answered=True).tree
