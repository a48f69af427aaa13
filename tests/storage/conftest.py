import pytest

from storage.database import Database
from storage.store import Store
from tests.support.servers import Postgres


@pytest.fixture(scope="session")
def postgres():
    with Postgres() as server:
        yield server


@pytest.fixture(params=["sqlite", "postgres"])
def url(request, tmp_path):
    if request.param == "sqlite":
        return f"sqlite:///{tmp_path / 'pumphouse.db'}"
    return request.getfixturevalue("postgres").new_database()


@pytest.fixture
def store(url):
    with Database(url) as database:
        database.migrate()
        yield Store(database, "hilltown")
