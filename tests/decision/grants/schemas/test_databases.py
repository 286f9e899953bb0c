import asyncio
from dataclasses import replace
from types import SimpleNamespace

import pytest

from authz.decision.grants.schemas.databases import DatabaseUnavailable, PolicyDatabases
from authz.electric.identifiers import Table
from authz.electric.operands import Operand
from authz.electric.schema import TableSchema, as_electric_shows

SHOWN = as_electric_shows(TableSchema({"id": Operand("text", "id", is_nullable=True)}, ["id"]))
CASELESS = Operand("text", "id", equals_by_bytes=False, sorts_by_bytes=True)
MIGRATED = TableSchema({"id": CASELESS}, ["id"], heirs=["old"], is_partitioned=True)
UNRELATED = replace(SHOWN, columns={"id": Operand("int4", "id")})


@pytest.mark.anyio
@pytest.mark.parametrize("answers", [(MIGRATED, UNRELATED), (UNRELATED, MIGRATED)])
async def test_a_table_that_differs_from_electrics_can_add_a_risk_and_clears_none(answers):
    databases = PolicyDatabases([])
    databases._readers = [
        SimpleNamespace(read=lambda _, n=n, one=one: asyncio.sleep(n / 100, one))
        for n, one in enumerate(answers)
    ]
    schema = await databases.completed(Table("public", "items"), SHOWN)
    assert (schema.heirs, schema.is_partitioned) == (["old"], True)
    assert schema.columns == {"id": SHOWN.columns["id"]._replace(equals_by_bytes=False)}


@pytest.mark.anyio
async def test_a_database_that_is_down_may_be_the_one_that_has_the_table():
    databases = PolicyDatabases(["postgresql://u@/db?host=/nonexistent"])
    with pytest.raises(DatabaseUnavailable, match="nothing listens"):
        await databases.completed(Table("public", "items"), SHOWN)
