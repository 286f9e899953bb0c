"""The facts of a draft. Each goes by a mark until we know which are used, and can name them."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import chain, count

from authz.rls.conditions.values import CEL_WORDS

_MARK = re.compile("\0([0-9]+)\0")  # no text from a database has a NUL
_MAX_NAME = 50


@dataclass(frozen=True)
class Runner:
    """How a statement is run."""

    role: str | None = None  # None is the URL's own, which must bypass row-level security
    search_path: str | None = None  # None if it is ours, with whole names and nothing of the caller
    is_past_policies: bool = True  # it fails rather than let row-level security hide a row
    time_zone: str | None = None  # None is the connection's own


@dataclass(frozen=True)
class DraftedFact:
    """A statement whose one column is `value`, or CEL if it has no runner."""

    text: str
    runner: Runner | None = None
    inputs: tuple[str, ...] = ()
    is_list: bool = False
    settings: frozenset[str] = frozenset()  # those that it reads
    headers: frozenset[str] = frozenset()
    names: tuple[str, ...] = field(default=(), compare=False)  # the best first


class DraftedFacts:
    def __init__(self) -> None:
        self._marks: dict[DraftedFact, str] = {}
        self._by_mark: dict[str, DraftedFact] = {}

    def add(self, fact: DraftedFact) -> str:
        """Its mark."""
        mark = self._marks.setdefault(fact, f"\0{len(self._marks)}\0")
        self._by_mark.setdefault(mark, fact)
        return mark

    def read_by(self, sources: Iterable[str]) -> dict[str, DraftedFact]:
        """By mark, each after those that it reads in turn."""
        found: dict[str, DraftedFact] = {}
        for mark in (match[0] for source in sources for match in _MARK.finditer(source)):
            if mark not in found:
                fact = self._by_mark[mark]
                found |= self.read_by([fact.text, *fact.inputs]) | {mark: fact}
        return found


def list_name(column: str, table: str) -> str:
    return f"{table.removesuffix('s')}_ids" if column in ("id", "") else f"{column}s"


def renamed(text: str, names: dict[str, str]) -> str:
    return _MARK.sub(lambda match: names[match[0]], text)


def names_for(facts: dict[str, DraftedFact]) -> dict[str, str]:
    """Of two that want one name, each takes its next choice, as that tells them apart."""
    names: dict[str, str] = {}
    firsts = [fact.names[0] for fact in facts.values()]
    for mark, fact in facts.items():
        choices = fact.names[1:] if firsts.count(fact.names[0]) > 1 else ()
        wanted = [_tidy(renamed(name, names)) for name in choices or fact.names]
        numbered = (f"{wanted[-1]}_{number}" for number in count(2))
        names[mark] = next(name for name in chain(wanted, numbered) if name not in names.values())
    return names


def _tidy(name: str) -> str:
    words = re.findall(r"[A-Z]?[a-z0-9]+|[A-Z]+(?![a-z])", name)
    while len(words) > 1 and len("_".join(words)) > _MAX_NAME:
        del words[(len(words) - 1) // 2]
    tidy = "_".join(words).lower()[:_MAX_NAME]
    return tidy if tidy[:1].isalpha() and tidy not in CEL_WORDS else f"the_{tidy or 'answer'}"
