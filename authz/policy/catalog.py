"""Which of the policy's shapes a request means."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from authz.base.reasons import Reason, Refusal, no_credentials
from authz.electric.identifiers import Table
from authz.electric.query import Query
from authz.policy import inputs
from authz.policy.asking import Authorizers
from authz.policy.facts import Facts
from authz.policy.rules import CompiledShape
from authz.settings import model

T = TypeVar("T")


def _pattern(path: str) -> list[str | None]:
    return [None if segment.startswith("{") else segment for segment in path.split("/")]


class Routes(Generic[T]):
    """Shape paths, as a tree of segments: a match costs the same however many there are."""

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


@dataclass(slots=True)
class Route:
    """The shapes that share one path."""

    is_shape_path: bool
    shapes: dict[Table, list[CompiledShape]] = field(default_factory=dict)
    name: str = ""  # of the shape, if the path alone tells it
    # Those that a table tells apart with nothing else, so that a poll need not search.
    by_table_alone: dict[Table | None, CompiledShape] = field(default_factory=dict)


class ShapeCatalog:
    def __init__(self, config: model.Config, authorizers: Authorizers, facts: Facts) -> None:
        self._shape_path = config.shape_path
        self.shapes = {
            name: CompiledShape(name, config, authorizers, facts) for name in config.shapes
        }
        self._by_path = {self._shape_path: Route(is_shape_path=True)}
        self._by_table: dict[Table, list[CompiledShape]] = {}
        for shape in self.shapes.values():
            route = self._by_path.setdefault(shape.path, Route(is_shape_path=False))
            is_alone = not (route.shapes or route.is_shape_path or shape.settings.match)
            route.name = shape.name if is_alone else ""
            route.shapes.setdefault(shape.table, []).append(shape)
            self._by_table.setdefault(shape.table, []).append(shape)
        for route in self._by_path.values():
            for table in self._by_table if route.is_shape_path else route.shapes:
                shape, *others = self._of_table(route, table)
                if not (others or shape.settings.match or shape.captures):
                    route.by_table_alone[table] = shape
        self._with_captures: Routes[Route] = Routes()
        for path in [path for path in self._by_path if "{" in path]:
            self._with_captures.add(path, self._by_path.pop(path))

    def route(self, path: str) -> Route:
        route = self._by_path.get(path) or self._with_captures.match(path)
        if not route:
            message = "No shape has this path. Check it against the shape's name or path."
            raise Refusal(Reason.NOT_FOUND, f"{message} Or name a table at {self._shape_path}.")
        return route

    def pick(self, route: Route, query: Query, anonymous: bool) -> CompiledShape:
        """Callers with no credentials learn only of public shapes."""
        if route.name:
            return self.shapes[route.name]
        table = query.stated.table
        shape = route.by_table_alone.get(table)
        if shape and (shape.settings.anonymous or not anonymous):
            return shape
        return self._pick_among_several(route, query, anonymous)

    def _pick_among_several(self, route: Route, query: Query, anonymous: bool) -> CompiledShape:
        table = query.stated.table
        candidates = self._candidates(route, table)
        if anonymous and not any(shape.settings.anonymous for shape in candidates):
            raise no_credentials()
        fitting = _best_matches(candidates, query)
        # Only `match` can stand in for the table, and only a shape's own path has its captures.
        is_named = len(fitting) == 1 and (table or any(s.settings.match for s in candidates))
        if is_named and not (route.is_shape_path and fitting[0].captures):
            return fitting[0]
        shown = [s for s in fitting or candidates if s.settings.anonymous or not anonymous]
        if anonymous and not shown:
            raise no_credentials()
        raise _unclear(table, shown, bool(fitting))

    def _candidates(self, route: Route, table: Table | None) -> list[CompiledShape]:
        if table is None:
            shapes = [shape for of_table in route.shapes.values() for shape in of_table]
            return [shape for shape in shapes if shape.settings.match or not route.is_shape_path]
        if found := self._of_table(route, table):
            return found
        # A client may name its own schema. The grant is held against that later.
        unqualified = self._of_table(route, table._replace(schema="public"))
        return [shape for shape in unqualified if shape.has_many_schemas]

    def _of_table(self, route: Route, table: Table) -> list[CompiledShape]:
        elsewhere = self._by_table.get(table, []) if route.is_shape_path else []
        return route.shapes.get(table) or elsewhere


def _best_matches(shapes: list[CompiledShape], query: Query) -> list[CompiledShape]:
    """Those whose `match` holds, less any whose `match` is only a part of another's."""
    names = {name for shape in shapes for name in shape.settings.match}
    if not names:
        return shapes
    given = inputs.read_query(names, query.others).items()
    held = [(s, s.settings.match.items()) for s in shapes if s.settings.match.items() <= given]
    return [shape for shape, own in held if not any(own < other for _, other in held)]


def _unclear(table: Table | None, shapes: list[CompiledShape], some_fit: bool) -> Refusal:
    names = ", ".join(sorted({name for shape in shapes for name in shape.settings.match}))
    if names and not some_fit:
        message = f"No shape here matches the request. Check its query parameters: {names}."
        return Refusal(Reason.NO_SHAPE, message)
    if table is None and (not names or len({shape.table for shape in shapes}) > 1):
        return Refusal(Reason.TABLE_REQUIRED, "Name a table, or use a shape's own path.")
    if not shapes:
        message = "The policy has no shape for this table here, and the token grants none itself."
        return Refusal(Reason.NO_SHAPE, message)
    paths = list(dict.fromkeys(shape.path for shape in shapes))
    if names and len(shapes) > len(paths):
        return Refusal(Reason.AMBIGUOUS_SHAPE, f"Several shapes match; send fewer of {names}.")
    return Refusal(Reason.AMBIGUOUS_SHAPE, f"Ask for this table by its path: {', '.join(paths)}.")
