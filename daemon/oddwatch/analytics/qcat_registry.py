"""The QCATs of a stream, and the surprisal that each gives to every stored record."""

import logging
import threading
from collections.abc import Callable
from functools import partial
from time import sleep
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from oddwatch.analytics.table import RecordTable, TableSnapshot
from oddwatch.config.records import MAX_QCATS, QcatSpec, RecordStream
from oddwatch.model.errors import TransientError
from oddwatch.pipeline.outcome import Outcome
from oddwatch.records.attributes import Attributes
from oddwatch.records.figures import qcat_figures
from oddwatch.store.database import Statement
from oddwatch.store.directory import Store
from oddwatch.store.history.records import add_note, add_records
from oddwatch_collectors.errors import InputError, quote
from oddwatch_collectors.records.airports import find_airport
from oddwatch_collectors.records.schema import CALENDAR, DAY, utc_offsets
from oddwatch_collectors.times import now_ms
from oddwatch_scoring import Scores

log = logging.getLogger("oddwatch.stream")

_FOLLOW_SECONDS = 1
_CHUNK = 50_000
"""Records scored at a time, so that filling a QCAT lets other threads run."""


class Scored:
    """One QCAT run over the stored records in order, each scored before it is learned."""

    def __init__(self, stream: RecordStream, spec: QcatSpec) -> None:
        self._stream, self.spec = stream, spec
        self.model = stream.build_qcat(spec)
        self.latest = Scores(np.empty(0), np.empty(0, bool))
        self.lock = threading.Lock()
        self.filled = False
        self._bits = np.empty(0, np.float32)
        self._offset = 0

    def surprisal(self, view: TableSnapshot) -> NDArray[np.float32]:
        """For each of the view's records; NaN while its context was warming up."""
        with self.lock:
            if view.offset > self._offset:
                self._bits, self._offset = self._bits[view.offset - self._offset :], view.offset
            behind, parts = self._offset - view.offset, [self._bits]
            for start in range(behind + len(self._bits), view.size, _CHUNK):
                attributes = Attributes(self._stream, partial(view.column, rows=slice(start, start + _CHUNK)))
                self.latest = self.model.score_many(attributes, learn=True)
                parts.append(np.where(self.latest.warming_up, np.nan, self.latest.surprisal).astype(np.float32))
            self._bits, self.filled = np.concatenate(parts) if len(parts) > 1 else self._bits, True
            bits = np.concatenate((np.full(behind, np.nan, np.float32), self._bits)) if behind else self._bits
            return bits[: view.size]


class QcatRegistry:
    """Those in the config are fixed. Those saved through the API are filled from history, also after a restart."""

    def __init__(self, stream: RecordStream, store: Store) -> None:
        self.stream, self._state = stream, store.state
        self.table = RecordTable(stream, store.history.database)
        self._fixed = stream.qcats()
        self._scored = {name: Scored(stream, spec) for name, spec in self._fixed.items()}
        self.active = next(iter(self._fixed))
        self._lock = threading.Lock()
        for name, text, active in store.state.database.rows(
            "SELECT name, spec, active FROM qcats WHERE stream = ? ORDER BY rowid", stream.name
        ):
            if text and name not in self._fixed:
                try:
                    self._scored[name] = Scored(stream, self.checked(QcatSpec.model_validate_json(text)))
                except InputError:
                    continue  # It names an attribute that has left the config, and stays stored in case that returns.
            if active and name in self._scored:
                self.active = name

    def checked(self, spec: QcatSpec) -> QcatSpec:
        try:
            spec.check(self.stream.categories, [*self.stream.numbers, *CALENDAR])
        except ValueError as error:
            raise InputError(str(error)) from None
        return spec

    def __contains__(self, name: str) -> bool:
        return name in self._scored

    def scored(self, name: str | None) -> Scored:
        if (found := self._scored.get(name or self.active)) is None:
            raise InputError(f"no QCAT is named {quote(name)}")
        return found

    def listing(self) -> list[dict[str, Any]]:
        return [
            {
                "name": name,
                "active": name == self.active,
                "fixed": name in self._fixed,
                "spec": scored.spec.model_dump(),
            }
            for name, scored in self._scored.copy().items()
        ]

    def follow(self, stopped: Callable[[], bool]) -> None:
        """Keep up with the store, so that the first query after a month with none has no month to read."""
        while not stopped():
            try:
                view = self.table.view()
                for scored in [self.scored(None), *self._scored.copy().values()]:
                    scored.surprisal(view)
            except Exception:
                # A query meets the same failure, and reports it.
                log.debug("%s: reading stored records failed", self.stream.name, exc_info=True)
            sleep(_FOLLOW_SECONDS)

    def save(self, name: str, spec: QcatSpec) -> None:
        self._changeable(name)
        if name not in self._scored and len(self._saved()) >= MAX_QCATS:
            raise InputError(f"a stream can have {MAX_QCATS} saved QCATs; delete one first")
        scored = Scored(self.stream, self.checked(spec))
        scored.surprisal(self.table.view())
        with self._lock:
            self._write(name, spec.model_dump_json(), active=name == self.active)
            self._scored[name] = scored

    def delete(self, name: str) -> None:
        self._changeable(name)
        with self._lock:
            self._store([("DELETE FROM qcats WHERE stream = ? AND name = ?", (self.stream.name, name))])
            self.active = next(iter(self._fixed)) if self.active == name else self.active
            self._scored.pop(name, None)

    def activate(self, name: str) -> None:
        scored = self.scored(name)
        scored.surprisal(self.table.view())
        with self._lock:
            self._write(name, None if name in self._fixed else scored.spec.model_dump_json(), active=True)
            self.active = name

    def statements(self, outcome: Outcome) -> list[Statement]:
        """To store an outcome's records and notes. A note's day is that at its airport."""
        stream, now, found = self.stream, now_ms(), outcome.records
        statements = add_records(stream.name, found.number, found.batch, now) if found else []
        if later := outcome.corrections:
            statements += add_records(stream.name, later.number, later.batch, now, later.places)
        for time, place, text in outcome.notes.notes if outcome.notes else ():
            airport = find_airport(place) if stream.preset else None
            offset = utc_offsets(np.array([time]), ZoneInfo(airport.zone if airport else stream.timezone))
            statements += add_note(stream.name, time, (time + int(offset[0])) // DAY, place, text, now)
        return statements

    def live_figures(self) -> dict[str, Any]:
        """Of the saved QCATs after the latest step. One that is still being filled is passed over."""
        figures = {}
        for name, scored in self._saved().items():
            if scored.filled:
                scored.surprisal(self.table.view())
                with scored.lock:
                    figures[name] = qcat_figures(scored.model, scored.latest)
        return figures

    def _saved(self) -> dict[str, Scored]:
        return {name: scored for name, scored in self._scored.copy().items() if name not in self._fixed}

    def _changeable(self, name: str) -> None:
        if name in self._fixed:
            raise InputError(f"{name} comes from the config, and can be changed only there; use another name")

    def _write(self, name: str, spec: str | None, *, active: bool) -> None:
        stream = self.stream.name
        self._store(
            [
                ("UPDATE qcats SET active = 0 WHERE stream = ? AND ?", (stream, active)),
                (
                    "INSERT INTO qcats VALUES (?, ?, ?, ?) "
                    "ON CONFLICT (stream, name) DO UPDATE SET spec = ?3, active = ?4",
                    (stream, name, spec, active),
                ),
            ]
        )

    def _store(self, statements: list[Statement]) -> None:
        """Write a change now or never, before it is made in memory."""
        if not self._state.try_write(statements):
            raise TransientError(f"the store cannot be written ({self._state.error}), so nothing was changed")
