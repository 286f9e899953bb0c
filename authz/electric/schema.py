"""What is known of a table, from Electric or from its database."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from authz.electric.identifiers import Table
from authz.electric.operands import FLOAT_DIGITS, FLOATS, INTEGERS, MOMENTS, TEXTS, Operand

FAR_DAYS = ["0001-12-31 23:59:59.999999+00 BC", "10000-01-01 00:00+00"]  # and all beyond them
# Each type that Electric reads, with samples of the values that it fails on.
_UNREADABLE: dict[str, Sequence[str]] = {
    **dict.fromkeys((*INTEGERS, *TEXTS, "bpchar", "bool", "uuid"), ()),
    **dict.fromkeys(MOMENTS, ("infinity", "-infinity", *FAR_DAYS)),
    **dict.fromkeys(("numeric", *FLOATS), ("NaN", "Infinity", "-Infinity")),
    "time": ("24:00:00",),
    "interval": ("infinity", "-infinity"),
}
_ALSO_BUILT_IN = {"json", "jsonb", "bytea", "inet", "cidr", "timetz", "tsvector", "citext", "oid"}
_ODD_ARRAYS = ["[0:0]={NULL}", "[2:2]={NULL}", "{{NULL}}"]


@dataclass(frozen=True, eq=False)  # so that it can be part of a key
class TableSchema:
    columns: Mapping[str, Operand]
    key: Sequence[str] = ()  # the columns of its primary key
    # Only a database shows what follows, and the columns' collations and CHECK constraints.
    heirs: Sequence[str] = ()
    unlogged: Sequence[str] = ()
    is_partitioned: bool = False
    partitions_without_identity: Sequence[str] = ()


Schemas = Mapping[Table, TableSchema]


def unreadable_values(kind: str, is_array: bool) -> Sequence[str] | None:
    """Samples of the values of this type that Electric fails on. None if it fails on all."""
    odd = _UNREADABLE.get(kind)
    return [*_ODD_ARRAYS, *odd] if is_array and odd is not None else odd


def is_never_read(column: Operand) -> bool:
    """Whether Electric fails on every value of it but null. It reads an enum as `column::text`."""
    is_enum = column.type == "enum" and not column.is_array
    return column.is_domain or not (is_enum or column.type in _UNREADABLE or column.is_generated)


def is_built_in(kind: str) -> bool:
    """Whether it is one of the usual types, and so no enum or domain."""
    return kind in _UNREADABLE or kind in _ALSO_BUILT_IN


def as_electric_shows(schema: TableSchema) -> TableSchema:
    """Electric shows no collation, no CHECK constraint, and no table below this one."""
    return TableSchema({name: _as_shown(one) for name, one in schema.columns.items()}, schema.key)


def _as_shown(column: Operand) -> Operand:
    is_enum = column.type == "enum" and not column.is_array
    if column.is_domain or not (is_built_in(column.type) or is_enum or column.is_generated):
        # Of any other type it gives only the name, which may be that of a domain over anything.
        column = Operand("unusual", column.name, is_nullable=column.is_nullable, is_domain=True)
    return column._replace(
        collation=None,
        equals_by_bytes=True,
        sorts_by_bytes=column.type not in (*TEXTS, "bpchar"),
        is_always_read=unreadable_values(column.type, column.is_array) == (),
    )


def is_long_numeric(precision: int | None, scale: int) -> bool:
    """Whether a `numeric` may have more digits than a float holds."""
    return not precision or precision - min(scale, 0) > FLOAT_DIGITS
