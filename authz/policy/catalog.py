"""Which of the policy's shapes a request means."""

from authz.electric.identifiers import Table
from authz.policy.routes import Routes
from authz.policy.rules import Authorizers, Shape
from authz.reasons import Reason, Refusal, no_credentials
from authz.settings import model

ByTable = dict[Table, Shape]


class Catalog:
    def __init__(self, config: model.Config, authorizers: Authorizers) -> None:
        self.shape_path = config.shape_path
        self.shapes = {
            name: Shape(name, settings, config.path_of(name), authorizers)
            for name, settings in config.shapes.items()
        }
        self._by_path: dict[str, ByTable] = {self.shape_path: {}}
        self._by_table: dict[Table, list[Shape]] = {}
        for shape in self.shapes.values():
            self._by_path.setdefault(shape.path, {})[shape.table] = shape
            self._by_table.setdefault(shape.table, []).append(shape)
        self._with_captures: Routes[ByTable] = Routes()
        for path in [path for path in self._by_path if "{" in path]:
            self._with_captures.add(path, self._by_path.pop(path))

    def at(self, path: str) -> ByTable:
        shapes = self._by_path.get(path)
        if shapes is None and not (shapes := self._with_captures.match(path)):
            raise Refusal(Reason.NOT_FOUND, f"No shape has this path. Try {self.shape_path}.")
        return shapes

    def name_at(self, path: str, shapes: ByTable) -> str:
        """The shape's name, if the path alone tells it."""
        is_one = len(shapes) == 1 and path != self.shape_path
        return next(iter(shapes.values())).name if is_one else ""

    def pick(self, path: str, shapes: ByTable, table: Table | None, anonymous: bool) -> Shape:
        """One of the `shapes` at a path. Callers with no credentials learn only of public ones."""
        if table in shapes:
            return shapes[table]
        if path != self.shape_path and len(shapes) == 1:
            return next(iter(shapes.values()))
        if path == self.shape_path:
            fitting = self._by_table.get(table, []) if table else []
        else:
            fitting = [] if table else list(shapes.values())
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
