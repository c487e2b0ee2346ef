"""These tests check backing up and restoring the store, the owner of its files, and the SQLite that it needs."""

import ast
import contextlib
import multiprocessing
import os
import re
import shutil
import sqlite3
import subprocess
import tempfile
from pathlib import Path

import pytest

from oddwatch.store.directory import Store, back_up
from oddwatch.store.restore import restore
from oddwatch_collectors.errors import InputError
from tests.rig.daemon import FLEET, oddwatch
from tests.rig.fleet import ill_fleet
from tests.rig.needs import ROOT

DYNAMIC_USER = 61_234
STORE_SOURCE = ROOT / "daemon/oddwatch/store"
as_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a file away")


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def stored_marker(folder):
    with contextlib.closing(Store(folder)) as store:
        return store.state.kv.get("which")


def error_for_service(folder):
    """Open the store as the service's user, in a child process, and return the error's message or an empty string."""
    context = multiprocessing.get_context("fork")
    reader, writer = context.Pipe(duplex=False)

    def open_store():
        os.setgid(DYNAMIC_USER)
        os.setuid(DYNAMIC_USER)
        try:
            Store(folder).close()
        except InputError as error:
            writer.send(str(error))
        else:
            writer.send("")

    child = context.Process(target=open_store)
    child.start()
    child.join()
    assert child.exitcode == 0
    return reader.recv()


@pytest.fixture
def backup(tmp_path):
    """Return a backup of the store in `state`, which has changed since the backup was made."""
    with contextlib.closing(Store(tmp_path / "state")) as store:
        store.state.kv.set("which", "backed up")
        back_up(tmp_path / "state", tmp_path / "backup")
        store.state.kv.set("which", "replaced")
    return tmp_path / "backup"


def test_a_restore_waits_for_the_daemon_and_keeps_the_store_that_it_replaces(daemon, tmp_path):
    live, rows = daemon(FLEET), ill_fleet(24, stop=14).rows()
    state, command = live.folder / "state", ("restore", tmp_path / "copy", "--config", live.config)
    live.feed(rows[:12])
    firing = live.get("alerts")
    oddwatch("backup", tmp_path / "copy", "--config", live.config)
    saved = contents(tmp_path / "copy")
    live.feed(rows[12:])
    events = live.get("alerts/events")
    assert "another Oddwatch is using" in oddwatch(*command, status=2).stderr

    live.kill()
    assert (state / "state.db-wal").stat().st_size
    output = oddwatch(*command).stdout
    (kept,) = state.glob("replaced-*")
    assert str(kept) in output
    assert {path.name for path in state.iterdir()} == {"state.db", "history.db", kept.name}
    assert live.start().get("alerts") == firing != []
    assert contents(tmp_path / "copy") == saved

    live.stop()
    oddwatch("restore", kept, "--config", live.config)
    assert (live.start().get("alerts"), live.get("alerts/events")) == ([], events)


@pytest.mark.parametrize(
    ("name", "harm", "message"),
    [
        ("state.db", lambda path: path.unlink(), "not a backup"),
        ("history.db", lambda path: path.write_bytes(b""), "not a backup"),
        ("history.db", lambda path: path.write_bytes(path.read_bytes()[:40_000]), "is damaged"),
        ("state.db", lambda path: path.write_bytes(b"not a database" * 500), "is damaged"),
        ("state.db", "PRAGMA user_version = 99", "a later Oddwatch"),
        ("state.db", "INSERT INTO checkpoints VALUES ('a', 'fleet', 1, x'0102030405')", "wrong checksum"),
    ],
)
def test_a_bad_backup_is_refused_and_changes_nothing(backup, tmp_path, name, harm, message):
    if callable(harm):
        harm(backup / name)
    else:
        with contextlib.closing(sqlite3.connect(backup / name, isolation_level=None)) as database:
            database.execute(harm)
    before = contents(tmp_path)
    with pytest.raises(InputError, match=message):
        restore(backup, tmp_path / "state")
    assert contents(tmp_path) == before


@as_root
@pytest.mark.parametrize("left", ["a store", "an empty directory", "no directory"])
def test_a_restored_store_belongs_to_the_service_also_behind_a_symlink(backup, tmp_path, left):
    real, link = tmp_path / "private/oddwatch", tmp_path / "oddwatch"
    shutil.copytree(tmp_path / "state", real, ignore=lambda _, names: [] if left == "a store" else names)
    link.symlink_to("private/oddwatch")
    if left == "no directory":
        real.rmdir()
    os.chown(real if real.exists() else real.parent, DYNAMIC_USER, DYNAMIC_USER)
    kept = restore(backup, link)
    assert {(path.stat().st_uid, path.stat().st_gid) for path in (real, *real.iterdir())} == {(DYNAMIC_USER,) * 2}
    assert all(path.stat().st_mode & 0o607 == 0o600 for path in real.iterdir())
    assert (link.is_symlink(), stored_marker(link), kept and stored_marker(kept)) == (
        True,
        "backed up",
        "replaced" if left == "a store" else None,
    )


@as_root
@pytest.mark.parametrize("name", ["state.db", "history.db-wal", "."])
def test_a_store_that_root_copied_back_is_refused_with_a_cure_that_works(backup, running, name):
    # The test's own folder is closed to other users, so the store is copied elsewhere.
    folder = shutil.copytree(backup, Path(running(tempfile.TemporaryDirectory())), dirs_exist_ok=True)

    (folder / name).touch()
    for path in {folder, *folder.iterdir()} - {folder / name}:
        os.chown(path, DYNAMIC_USER, DYNAMIC_USER)
    refusal = error_for_service(folder)
    assert f"owned by user 0, and the daemon runs as user {DYNAMIC_USER}" in refusal
    assert "oddwatch restore" in refusal
    subprocess.run(re.search("`(chown .*?)`", refusal)[1], shell=True, check=True)
    assert error_for_service(folder) == ""


def test_too_old_an_sqlite_is_named_before_the_store_is_touched(backup, tmp_path, monkeypatch):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 7, 17))
    monkeypatch.setattr(sqlite3, "sqlite_version", "3.7.17")
    for use in (Store, lambda new: back_up(backup, new), lambda new: restore(backup, new)):
        with pytest.raises(InputError, match=r"needs SQLite 3\.26 or later.* has SQLite 3\.7\.17"):
            use(tmp_path / "new")
    assert not (tmp_path / "new").exists()


LATER_SQL = {
    "3.27": r"\bVACUUM\b.*\bINTO\b",
    "3.28": r"\bEXCLUDE (CURRENT|GROUP|TIES|NO)\b|\bGROUPS BETWEEN\b",
    "3.30": r"\bNULLS (FIRST|LAST)\b|\bFILTER \(WHERE\b",
    "3.31": r"\bGENERATED ALWAYS\b|\) (STORED|VIRTUAL)\b|\b(trusted_schema|hard_heap_limit)\b",
    "3.32": r"\biif\(|\banalysis_limit\b",
    "3.33": r"\bsqlite_(temp_)?schema\b|\bUPDATE \w+ SET [^(;]*\bFROM\b",
    "3.34": r"\bsubstring\(",
    "3.35": r"\b(RETURNING|MATERIALIZED|DROP COLUMN|ON CONFLICT DO UPDATE)\b|\b(sign|floor|ceil|pow|sqrt|ln|exp|mod)\(",
    "3.37": r"\)\s*STRICT\b|\btable_list\b",
    "3.38": r"->|\b(unixepoch|format)\(",
    "3.39": r"\b(RIGHT|FULL)( OUTER)? JOIN\b|\bDISTINCT FROM\b",
    "3.41 and on": r"\b(unhex|timediff|octet_length|concat|concat_ws|string_agg|jsonb\w*|json_pretty|if)\(",
}


def test_no_sql_is_written_outside_the_store():
    sql = re.compile(r"\bSELECT .* FROM\b|\bINSERT (OR \w+ )?INTO\b|\bUPDATE \S+ SET\b|\bDELETE FROM\b")
    outside = [path for path in (ROOT / "daemon").rglob("*.py") if not path.is_relative_to(STORE_SOURCE)]
    assert [path for path in outside if sql.search(path.read_text())] == []


def test_no_statement_needs_more_than_the_oldest_sqlite():
    statements = [
        node.value
        for path in STORE_SOURCE.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Constant)
        and re.search(r"\b(SELECT|INSERT|UPDATE|DELETE|CREATE|ALTER|PRAGMA|VACUUM|FROM|WHERE)\b", str(node.value))
    ]
    assert len(statements) > 50
    assert [
        (version, sql) for sql in statements for version, new in LATER_SQL.items() if re.search(new, sql, re.I | re.S)
    ] == []
