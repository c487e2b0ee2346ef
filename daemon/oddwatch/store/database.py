"""One SQLite file in WAL mode, with a format version."""

import sqlite3
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from oddwatch.model.errors import TransientError
from oddwatch_collectors.errors import InputError

APPLICATION_ID = 0x4F444457  # "ODDW"
OLDEST_SQLITE = (3, 26)
"""As on RHEL 8."""


class Fill(NamedTuple):
    """The bytes for a `zeroblob` in the row just inserted. As a parameter, SQLite would copy them twice."""

    table: str
    column: str
    parts: Sequence[bytes | memoryview]


Statement = tuple[str, Sequence[Any]]


def require_sqlite() -> None:
    needed = "Oddwatch needs SQLite {}.{} or later with its JSON functions".format(*OLDEST_SQLITE)
    found = f"this Python has SQLite {sqlite3.sqlite_version}"
    cure = "use another Python, or put a later libsqlite3 on LD_LIBRARY_PATH"
    if sqlite3.sqlite_version_info < OLDEST_SQLITE:
        raise InputError(f"{needed}, and {found}; {cure}")
    try:
        with closing(sqlite3.connect(":memory:")) as database:
            database.execute("SELECT json_extract(value, '$') FROM json_each('[]')")
    except sqlite3.OperationalError:
        raise InputError(f"{needed}, and {found} built without JSON1; {cure}") from None


def read_only(path: Path) -> sqlite3.Connection:
    return sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True, check_same_thread=False)


def untouched(path: Path) -> sqlite3.Connection:
    """For a file that nothing is writing."""
    # With no log beside it, even a read-only connection would make one, unless told nothing can change.
    mode = "mode=ro" if Path(f"{path}-wal").exists() else "immutable=1"
    return sqlite3.connect(f"{path.resolve().as_uri()}?{mode}", uri=True)


def copy_database(source: sqlite3.Connection, path: Path) -> None:
    """In one step, which sees one moment of the source and its log, and makes no writer wait."""
    with closing(source), closing(sqlite3.connect(path)) as copy:
        source.backup(copy)
        copy.execute("PRAGMA journal_mode = DELETE")


def inspect(path: Path, newest: int, *, thorough: bool) -> int:
    """Refuse a file that is damaged, foreign or from a later release, without changing a byte of it.

    Returns its format, or 0 if it holds nothing yet.
    """
    if not path.exists():
        return False
    try:
        with closing(untouched(path)) as database:
            owner, version = (
                database.execute(f"PRAGMA {name}").fetchone()[0] for name in ("application_id", "user_version")
            )
            tables = database.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]
            verdict = database.execute("PRAGMA quick_check(1)").fetchone()[0] if thorough else "ok"
    except sqlite3.Error as error:
        raise unopened(path, error) from None
    if tables and owner != APPLICATION_ID:
        raise InputError(f"{path} is not an Oddwatch store; choose another state_dir")
    if version > newest:
        raise InputError(f"{path} has format {version}, from a later Oddwatch; this one reads up to {newest}")
    if verdict != "ok":
        raise damaged(path, verdict.splitlines()[-1])
    return int(version) if tables else 0


def unopened(path: Path, error: sqlite3.Error) -> InputError:
    """Only what SQLite calls damage is damage: a sound store must not be moved away for a full disk."""
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
        return damaged(path, str(error))
    passing = code in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR)
    return (TransientError if passing else InputError)(f"cannot open {path}: {error}")


def damaged(path: Path, reason: str) -> InputError:
    return InputError(f"{path} is damaged ({reason}) and was left as it is; restore a backup, or move it away")


class Database:
    """Writes go through one connection. Each read has its own, so it neither waits nor makes a write wait."""

    def __init__(self, path: Path, migrations: Sequence[str], *, synchronous: str) -> None:
        """`migrations[n]` takes format n to n + 1."""
        self.path = path
        self._lock = threading.Lock()
        self._writer = writer = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
        version = writer.execute("PRAGMA user_version").fetchone()[0]
        if version == 0:
            writer.executescript("PRAGMA page_size = 16384; PRAGMA auto_vacuum = INCREMENTAL")
        # Debian's SQLite would otherwise overwrite each deleted page with zeros, which doubles the writing.
        writer.execute("PRAGMA secure_delete = OFF")
        writer.executescript(
            f"PRAGMA journal_mode = WAL; PRAGMA synchronous = {synchronous}; PRAGMA journal_size_limit = {32 << 20};"
        )
        for number, script in enumerate(migrations[version:], version + 1):
            writer.executescript(
                f"BEGIN; {script}; PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {number}; COMMIT;"
            )

    def write(self, statements: Iterable[Statement | Fill]) -> None:
        """All or nothing. Raises sqlite3.Error, as when the disk is full."""
        with self._lock:
            try:
                self._writer.execute("BEGIN IMMEDIATE")
                row = 0
                for statement in statements:
                    if isinstance(statement, Fill):
                        with self._writer.blobopen(statement.table, statement.column, row) as blob:
                            for part in statement.parts:
                                blob.write(part)
                    else:
                        row = self._writer.execute(*statement).lastrowid or 0
                self._writer.execute("COMMIT")
            finally:
                if self._writer.in_transaction:
                    self._writer.execute("ROLLBACK")

    @contextmanager
    def reading(self) -> Iterator[sqlite3.Connection]:
        """A consistent view."""
        with closing(read_only(self.path)) as reader:
            reader.execute("BEGIN")
            yield reader

    def rows(self, sql: str, *parameters: Any) -> list[Any]:
        with self.reading() as reader:
            return reader.execute(sql, parameters).fetchall()

    def used_bytes(self) -> int:
        with self._lock:
            pages, free, size = (
                self._writer.execute(f"PRAGMA {name}").fetchone()[0]
                for name in ("page_count", "freelist_count", "page_size")
            )
        return int((pages - free) * size)

    def shrink(self) -> None:
        with self._lock:
            self._writer.executescript("PRAGMA incremental_vacuum(20000)")

    def close(self) -> None:
        with self._lock:
            self._writer.close()
