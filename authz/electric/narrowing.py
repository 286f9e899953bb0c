"""`client_where: narrow`: the client's own filter, ANDed to its grant."""

from collections.abc import Collection, Mapping

from postgast import pg_query_pb2 as pg

from authz.base.reasons import Reason, Refusal
from authz.electric import filters
from authz.electric.client_filter import read_filter
from authz.electric.comparisons import QUICK_PATTERN, check_only_compares, is_quick_pattern
from authz.electric.corrections import Correction
from authz.electric.cost import FOR_A_SHAPE, check_cost
from authz.electric.literals import is_storable
from authz.electric.operands import INEXACT_KEYS
from authz.electric.patterns import likes_in
from authz.electric.review import Review
from authz.electric.schema import Schemas, TableSchema
from authz.electric.shape import Grant
from authz.electric.sql import BadSql, Node, find_all, name_of
from authz.electric.uncomparable import check_comparable

_MAX_LENGTH = 8000  # it has to fit in Electric's URL
_MAX_PATTERNS = 5
_MAX_WRITTEN_OUT = 50


def _is_a_column(text: Node) -> bool:
    """With long text of the client's own, even a short pattern is slow."""
    leaves = find_all(text, pg.ColumnRef, pg.A_Const, pg.ParamRef)
    return len(leaves) == 1 and isinstance(leaves[0], pg.ColumnRef)


def _check_written_out(condition: Node, schema: TableSchema) -> None:
    """Each item of IN is corrected by itself if it is a fraction, a time or a `char(n)`."""
    costly = {name for name, c in schema.columns.items() if c.length or c.type in INEXACT_KEYS}
    items = 0
    for test in find_all(condition, pg.A_Expr):
        if test.kind == pg.AEXPR_IN:
            names = {name_of(one.fields) for one in find_all(test, pg.ColumnRef)}
            if names & costly or find_all(test, pg.Float, pg.TypeCast):
                items += len(test.rexpr.list.items)
    if items > _MAX_WRITTEN_OUT:
        raise BadSql(f"may list {_MAX_WRITTEN_OUT} fractions, times or char(n); use = ANY($1)")


def narrowed(
    grant: Grant,
    where: str,
    params: Mapping[str, str],
    schemas: Schemas | None = None,
    accepted: Collection[str] = (),
) -> Grant:
    """`schemas` has those of the grant's tables, if they are known."""
    numbers = [str(number) for number in range(1, len(params) + 1)]
    try:
        if len(where) > _MAX_LENGTH:
            raise BadSql(f"is over {_MAX_LENGTH} characters")
        # Electric runs a shape's filter on every change to the table, so it may only compare.
        condition = read_filter(where, grant)
        check_cost(condition, params, FOR_A_SHAPE)
        patterns = check_only_compares(condition, params)
        if len(patterns) > _MAX_PATTERNS or not all(map(is_quick_pattern, patterns)):
            raise BadSql(f"may have {_MAX_PATTERNS} LIKE patterns, each with {QUICK_PATTERN}")
        if not all(_is_a_column(like.lexpr) for like in likes_in(condition)):
            raise BadSql("may have only a column before LIKE")
        used = {str(number) for number in filters.placeholders_in(condition)}
        if not used == params.keys() == set(numbers):
            raise BadSql("and its params[N] must both be numbered from 1, with no gap")
        if not all(map(is_storable, params.values())):
            raise BadSql("has a parameter with a NUL")
        if schemas:
            check_comparable(condition, schemas[grant.table])
            _check_written_out(condition, schemas[grant.table])
        own = [filters.parse_filter(grant.where)] if grant.where else []
        text = filters.conjunction([*own, condition])
        values = (*grant.params, *(params[number] for number in numbers))
        result = Correction(text).applied_to(grant.filtered(text, values))
        return _reviewed(result, schemas, accepted) if schemas else result
    except BadSql as error:
        raise Refusal(Reason.UNSAFE_SUBSET, f"The request's where {error}.") from None


def _reviewed(grant: Grant, schemas: Schemas, accepted: Collection[str]) -> Grant:
    """If Electric misreads the client's part, a row that leaves the grant may stay with it."""
    review = Review(grant.table, grant.where, schemas, accepted)
    for risk in review.risks:
        raise BadSql(f"has the risk {risk.name}; {risk.remedy}")
    try:
        return review.applied_to(grant)
    except ValueError as error:
        raise BadSql(f"has a value that Electric misreads: {error}") from None
