"""This module defines the tables of `history.db`, as the SQL scripts that lead from each format to the next.

Table and column names are part of the released format. A row of `rosters` lists the entities, labels and sensors of
frames, and a row of `spells` is an interval of a Slurm job or node state. `stale` marks the buckets that must be built
again. `stored` is the time at which a row was written, and rows age by that time.
"""

from oddwatch_collectors.times import DAY_MS, HOUR_MS, MINUTE_MS

MIGRATIONS = [
    """
    CREATE TABLE rosters (id BLOB PRIMARY KEY, roster BLOB NOT NULL);
    CREATE TABLE frames (stream TEXT, time INTEGER, stored INTEGER NOT NULL, roster BLOB NOT NULL,
                         summary BLOB NOT NULL, PRIMARY KEY (stream, time));
    CREATE INDEX frames_by_age ON frames (stored);
    CREATE TABLE blocks (stream TEXT, time INTEGER, block INTEGER, cells BLOB NOT NULL,
                         PRIMARY KEY (stream, time, block));
    CREATE TRIGGER frame_deleted AFTER DELETE ON frames BEGIN
        DELETE FROM blocks WHERE stream = old.stream AND time = old.time;
    END;
    CREATE TABLE records (stream TEXT, number INTEGER, stored INTEGER NOT NULL, size INTEGER NOT NULL,
                          batch BLOB NOT NULL, PRIMARY KEY (stream, number));
    CREATE INDEX records_by_age ON records (stored);
    CREATE TABLE notes (id INTEGER PRIMARY KEY, stream TEXT NOT NULL, stored INTEGER NOT NULL, time INTEGER NOT NULL,
                        day INTEGER NOT NULL, place TEXT NOT NULL, text TEXT NOT NULL);
    CREATE INDEX notes_by_time ON notes (stream, time);
    CREATE INDEX notes_by_age ON notes (stored);
    CREATE TABLE words (note INTEGER, stem TEXT, word TEXT NOT NULL, PRIMARY KEY (note, stem)) WITHOUT ROWID;
    CREATE TRIGGER note_deleted AFTER DELETE ON notes BEGIN
        DELETE FROM words WHERE note = old.id;
    END
    """,
    # Format 2 adds Slurm's jobs and states, and the rollups. The buckets of existing frames are marked as stale.
    """
    CREATE TABLE spells (stream TEXT NOT NULL, kind TEXT NOT NULL, name TEXT NOT NULL, began INTEGER NOT NULL,
                         ended INTEGER, stored INTEGER, item TEXT NOT NULL);
    CREATE INDEX spells_by_name ON spells (stream, kind, name, ended);
    CREATE INDEX spells_by_end ON spells (stream, kind, ended, began);
    CREATE INDEX spells_by_age ON spells (stored);
    CREATE TABLE buckets (id INTEGER PRIMARY KEY, stream TEXT NOT NULL, width INTEGER NOT NULL, time INTEGER NOT NULL,
                          stored INTEGER NOT NULL, size INTEGER NOT NULL, roster BLOB NOT NULL, times BLOB NOT NULL,
                          UNIQUE (stream, width, time));
    CREATE INDEX buckets_by_age ON buckets (width, stored, time, size);
    CREATE TABLE bucket_blocks (bucket INTEGER, part TEXT, block INTEGER, cells BLOB NOT NULL,
                                PRIMARY KEY (bucket, part, block));
    CREATE TRIGGER bucket_deleted AFTER DELETE ON buckets BEGIN
        DELETE FROM bucket_blocks WHERE bucket = old.id;
    END;
    CREATE TABLE stale (stream TEXT, width INTEGER, time INTEGER, changes INTEGER NOT NULL,
                        PRIMARY KEY (stream, width, time)) WITHOUT ROWID;
    INSERT OR IGNORE INTO stale SELECT stream, column1, time - (time % column1 + column1) % column1, 1
        FROM frames, (VALUES (60000), (600000), (3600000), (21600000), (86400000))
    """,
]
"""`MIGRATIONS[n]` takes format n to n + 1. To change a table, append a script; never edit a released one."""

BUCKET_WIDTHS_MS = (MINUTE_MS, 10 * MINUTE_MS, HOUR_MS, 6 * HOUR_MS, DAY_MS)
"""These are the widths of the buckets at each level of rollup. Each width is a multiple of the one before."""
