import pytest

from tests.support.rls import scratch_database


@pytest.fixture
def url(database):
    with scratch_database(database.url) as url:
        yield url
