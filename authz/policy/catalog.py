"""Which of the policy's shapes a request means."""

from dataclasses import dataclass, field

from authz.electric.identifiers import Table
from authz.policy.routes import Routes
from authz.policy.rules import Authorizers, Shape
from authz.reasons import Reason, Refusal, no_credentials
from authz.settings import model


@dataclass(slots=True)
class Route:
    """The shapes that share one path."""

    is_shape_path: bool
    shapes: dict[Table, Shape] = field(default_factory=dict)
    name: str = ""  # of the shape, if the path alone tells it


class Catalog:
    def __init__(self, config: model.Config, authorizers: Authorizers) -> None:
        self._shape_path = config.shape_path
        self.shapes = {
            name: Shape(name, settings, config.path_of(name), authorizers)
            for name, settings in config.shapes.items()
        }
        self._by_path = {self._shape_path: Route(is_shape_path=True)}
        self._by_table: dict[Table, list[Shape]] = {}
        for shape in self.shapes.values():
            route = self._by_path.setdefault(shape.path, Route(is_shape_path=False))
            route.name = "" if route.shapes or route.is_shape_path else shape.name
            route.shapes[shape.table] = shape
            self._by_table.setdefault(shape.table, []).append(shape)
        self._with_captures: Routes[Route] = Routes()
        for path in [path for path in self._by_path if "{" in path]:
            self._with_captures.add(path, self._by_path.pop(path))

    def route(self, path: str) -> Route:
        route = self._by_path.get(path) or self._with_captures.match(path)
        if not route:
            raise Refusal(Reason.NOT_FOUND, f"No shape has this path. Try {self._shape_path}.")
        return route

    def pick(self, route: Route, table: Table | None, anonymous: bool) -> Shape:
        """Callers with no credentials learn only of public shapes."""
        if route.name:
            return self.shapes[route.name]
        if table in route.shapes:
            return route.shapes[table]
        if route.is_shape_path:
            fitting = self._by_table.get(table, []) if table else []
        else:
            fitting = [] if table else list(route.shapes.values())
        shown = [shape for shape in fitting if shape.settings.anonymous or not anonymous]
        if anonymous and not shown:
            raise no_credentials()
        if table is None:
            raise Refusal(Reason.TABLE_REQUIRED, "Name a table, or use a shape's own path.")
        if not fitting:
            raise Refusal(
                Reason.NO_SHAPE,
                "The policy has no shape for this table here, and the token grants none itself.",
            )
        if len(fitting) > 1 or fitting[0].captures:
            paths = ", ".join(shape.path for shape in shown)
            raise Refusal(Reason.AMBIGUOUS_SHAPE, f"Ask for this table by its path: {paths}.")
        return fitting[0]
