import subprocess
import sys

import pytest
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext
from sqlalchemy import inspect

from controller.mqtt.embedded_broker import free_port
from storage.database import Database
from storage.errors import StorageError, UnavailableError
from storage.leader_lock import sole_use
from storage.tables import metadata


def test_the_migrations_give_the_declared_schema(store):
    store.database.migrate()
    with store.database.transaction() as connection:
        assert compare_metadata(MigrationContext.configure(connection), metadata) == []


def test_a_newer_format_is_refused(store):
    with store.database.transaction() as connection:
        connection.exec_driver_sql("UPDATE alembic_version SET version_num = '0999'")
    for use in (store.database.migrate, store.database.check_readable):
        with pytest.raises(StorageError, match="format 0999, from a newer Pumphouse"):
            use()


def test_a_failed_migration_leaves_nothing_behind(url):
    with Database(url) as database:
        with database.transaction() as connection:
            connection.exec_driver_sql("CREATE TABLE orders (dish TEXT)")
        with pytest.raises(StorageError, match="a database of its own"):
            database.migrate()
        with database.transaction() as connection:
            assert inspect(connection).get_table_names() == ["orders"]


def test_daemons_that_start_together_migrate_in_turn(postgres):
    url = postgres.new_database()
    program = f"from storage.database import Database\nwith Database({url!r}) as database: database.migrate()"
    processes = [subprocess.Popen([sys.executable, "-c", program]) for _ in range(2)]
    assert [process.wait(120) for process in processes] == [0, 0]
    with Database(url) as database:
        database.check_readable()


@pytest.mark.parametrize("url", ["", "pumphouse.db", "sqlite://", "sqlite:///:memory:", "mysql://me:hush@127.0.0.1/x"])
def test_a_url_that_cannot_work_gets_the_mend(url):
    with pytest.raises(StorageError, match="sqlite:///FILE") as caught:
        Database(url)
    assert "hush" not in str(caught.value)


def test_lasting_faults_are_told_from_passing_ones_and_show_no_password(tmp_path, postgres):
    (tmp_path / "notes.txt").write_text("These are not tables. " * 20)
    for url, kind, words in [
        (f"sqlite:///{tmp_path}/notes.txt", StorageError, "Name another file"),
        (f"sqlite:///{tmp_path}/no/such.db", StorageError, "folder exists"),
        (f"postgresql://pumphouse:hush@127.0.0.1:{postgres.port}/absent", StorageError, "Create it"),
        (f"postgresql://pumphouse@127.0.0.1:{free_port()}/x?password=hush", UnavailableError, "connection"),
    ]:
        with Database(url) as database, pytest.raises(StorageError, match=words) as caught:
            database.migrate()
        assert type(caught.value) is kind
        assert "hush" not in str(caught.value)


def test_postgres_takes_a_password_that_is_kept_out_of_the_url(postgres):
    url, rules = postgres.new_database(), postgres.folder / "data" / "pg_hba.conf"
    rules.write_text("host all guarded 127.0.0.1/32 scram-sha-256\n" + rules.read_text())
    with Database(url) as owner, owner.transaction() as connection:
        connection.exec_driver_sql("CREATE USER guarded SUPERUSER PASSWORD 'hush@/:#'")
    postgres.stop()
    postgres.start()
    url = url.replace("pumphouse@", "guarded@")
    with Database(url, "hush@/:#") as database:
        database.migrate()
    with Database(url, "hush") as database, pytest.raises(StorageError, match="user name and password") as caught:
        database.migrate()
    assert "hush" not in str(caught.value)


def test_reading_does_not_create_a_file(tmp_path):
    with Database(f"sqlite:///{tmp_path}/a?b%20.db") as database:
        with pytest.raises(StorageError, match="does not exist"):
            database.check_readable()
        assert not list(tmp_path.iterdir())
        database.migrate()
    assert (tmp_path / "a?b%20.db").exists()


def test_one_daemon_at_a_time_uses_a_file(tmp_path):
    with (
        sole_use(tmp_path / "a.db"),
        pytest.raises(StorageError, match="in use by another"),
        sole_use(tmp_path / "a.db"),
    ):
        pass
    with sole_use(tmp_path / "a.db"):
        pass
