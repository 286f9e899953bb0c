"""Electric's faults, as one ordered list of named passes.

PostgreSQL runs a shape's filter for its first rows. Electric runs it on each later change, with an
evaluator of its own. To ask about a filter:

- `corrections.Correction(where).where` is its corrected form, which needs no types.
- `misreadings.misreadings(condition, table, columns_of)` yields a `Misreading`, with its pass's
  name, for each risk that is left. `LiveChanges.misreadings(table, where)` gets the types for it.

A pass is a function. Its name is the pass's name, and its docstring says in one sentence what
Electric does. Its parameter's type, one of `sites`, says where it runs and what it may do there:
deny a value, correct the tree in place, or raise `Misread` for a risk. At each site the passes run
in the order of this list, and only a test's first risk is reported.

A token's filter of only plain comparisons skips the denials and corrections: `sql.only_compares`.

To add one, write the function, list it here, give it a file in tests/electric/faults/, and run
`make generated` for docs/filters.md.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, get_type_hints

from authz.electric.faults import (
    arrays,
    beside_subqueries,
    indexing,
    inside_subqueries,
    likes,
    subqueries,
    tables,
    values,
)
from authz.electric.faults.sites import ACTIONS


class Pass(NamedTuple):
    name: str
    description: str
    site: type
    action: str
    run: Callable[[Any], None]


def _pass(function: Callable[[Any], None]) -> Pass:
    site, _ = get_type_hints(function).values()
    return Pass(function.__name__, function.__doc__ or "", site, ACTIONS[site], function)


_FUNCTIONS: list[Callable[[Any], None]] = [
    # Denials
    likes.like_parameter,
    arrays.element_backslash,
    arrays.list_parameter,
    subqueries.dropped_clauses,
    # Corrections
    likes.like_prefix_underscores,
    likes.like_line_breaks,
    beside_subqueries.empty_list,
    arrays.list_backslashes,
    arrays.array_membership,
    subqueries.column_order,
    subqueries.null_matches_null,
    beside_subqueries.dropped_enum_cast,
    beside_subqueries.null_branch,
    indexing.many_comparisons,
    values.lost_brackets,
    beside_subqueries.lost_left_brackets,
    # Risks
    values.outcome_as_value,
    values.generated_column,
    values.odd_number,
    values.cast_length,
    arrays.array_value,
    values.unlike_cast,
    values.letter_case,
    values.unknown_function,
    values.joined_non_text,
    values.inexact_arithmetic,
    likes.like_pattern,
    likes.like_type,
    likes.ilike_case,
    arrays.list_literal,
    arrays.any_over_column,
    arrays.text_in_array,
    arrays.null_over_empty_list,
    arrays.array_column_type,
    values.unknown_type,
    arrays.array_comparison,
    values.rounded_real,
    values.inexact_number,
    values.odd_time,
    values.char_padding,
    values.ignored_collation,
    values.text_order,
    subqueries.two_subqueries,
    subqueries.subquery_as_value,
    subqueries.subquery_form,
    subqueries.nested_subqueries,
    subqueries.float_lookup,
    inside_subqueries.unreadable_selection,
    subqueries.not_in_null,
    beside_subqueries.coalesce_beside_subquery,
    inside_subqueries.like_in_subquery,
    inside_subqueries.inexact_key,
    inside_subqueries.failing_value,
    inside_subqueries.unreadable_value,
    tables.inherited_table,
    tables.unlogged_table,
    tables.partition_identity,
]
PASSES = [_pass(function) for function in _FUNCTIONS]


def passes_at(site: type) -> list[Pass]:
    return [one for one in PASSES if one.site is site]
