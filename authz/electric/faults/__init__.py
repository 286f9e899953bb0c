"""Electric's faults, as one ordered list of named passes.

PostgreSQL runs a shape's filter for its first rows. Electric runs it on each later change, with an
evaluator of its own. To ask about a filter:

- `corrections.Correction(where).where` is its corrected form, which needs no types.
- `review.Review(table, where, schemas)` has the corrections that need types, and a `Misread`, with
  its pass's name, for each risk that is left. That name is the risk's code under `accept`.

A pass is a public function of one of `_MODULES`. Its docstring says in one sentence what Electric
does. Its parameter's type, one of `sites`, says where it runs and what it may do there: deny a
value, correct the tree in place, or raise `Misread` for a risk. At each site the passes run module
by module, and from the top of each down. Only a test's first risk is reported.

A token's filter of only plain comparisons skips the denials and corrections: `sql.only_compares`.

To add one, write the function, give it a file in tests/electric/faults/, and run `make generated`
for docs/filters.md, whose tables show the passes in their order.
"""

from collections.abc import Callable, Iterator
from importlib import import_module
from inspect import isfunction
from typing import Any, NamedTuple, get_type_hints

_MODULES = (
    "column_types",
    "values",
    "likes",
    "beside_subqueries",
    "arrays",
    "subqueries",
    "indexing",
    "tables",
)


class Pass(NamedTuple):
    name: str
    site: type
    run: Callable[[Any], None]


def _passes_in(module: str) -> Iterator[Pass]:
    for name, function in vars(import_module(module)).items():
        if isfunction(function) and function.__module__ == module and not name.startswith("_"):
            site, _ = get_type_hints(function).values()
            yield Pass(name, site, function)


PASSES = [one for module in _MODULES for one in _passes_in(f"{__name__}.{module}")]


def passes_at(site: type) -> list[Pass]:
    return [one for one in PASSES if one.site is site]
