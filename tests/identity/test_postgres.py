"""What is made of a statement's rows. tests/postgres has the real database."""

from types import SimpleNamespace

import pytest

from authz.identity.issuers.postgres import PostgresDirectory
from authz.identity.places import Credential
from authz.outbound.client import Unavailable
from authz.settings.issuers import PostgresIssuer, PostgresLookup
from tests.support.core import finish


def claims(key, rows):
    async def found(_):
        return rows

    pools = SimpleNamespace(statement=lambda *_: SimpleNamespace(rows=found))
    lookup = PostgresLookup(url="postgresql://db", sql="select $1")
    directory = PostgresDirectory(PostgresIssuer(name="keys", postgres=lookup), pools)
    return finish(directory.find(Credential(key, ("x-key", key)))).claims


def test_a_credential_is_one_row_and_holds_no_nul():
    assert claims("key", [{"sub": "ann"}]) == {"sub": "ann"}
    assert claims("key\0more", [{"sub": "ann"}]) is None
    with pytest.raises(Unavailable, match="several rows"):
        claims("key", [{"sub": "ann"}, {"sub": "bob"}])
