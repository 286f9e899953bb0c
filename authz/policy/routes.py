"""Shape paths, as a tree of segments: a match costs the same however many there are."""

from collections.abc import Iterator, Sequence
from typing import Generic, TypeVar

T = TypeVar("T")


def _pattern(path: str) -> list[str | None]:
    return [None if segment.startswith("{") else segment for segment in path.split("/")]


def captures_of(path: str) -> list[str]:
    return [segment[1:-1] for segment in path.split("/") if segment.startswith("{")]


class Routes(Generic[T]):
    def __init__(self) -> None:
        self._children: dict[str | None, Routes[T]] = {}  # None stands for a capture
        self._value: T | None = None

    def add(self, template: str, value: T) -> None:
        node = self
        for segment in _pattern(template):
            node = node._children.setdefault(segment, Routes())
        node._value = value

    def match(self, path: str) -> T | None:
        return next(self._walk(path.split("/")), None)

    def overlapping(self, template: str) -> list[T]:
        return list(self._walk(_pattern(template)))

    def _walk(self, segments: Sequence[str | None]) -> Iterator[T]:
        if not segments:
            if self._value is not None:
                yield self._value
            return
        first = segments[0]
        keys = self._children if first is None else (first, None) if first else (first,)
        for key in keys:
            if key in self._children:
                yield from self._children[key]._walk(segments[1:])
