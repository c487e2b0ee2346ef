"""`QcatRegistry` holds the QCATs of a records stream, and the surprisal that each gives to every stored record.

A QCAT scores how surprising some attributes of a record are, given others. The API's
routes for records use the registry.
"""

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
from oddwatch.store.state import qcats as qcats_table
from oddwatch_collectors.errors import InputError, quote
from oddwatch_collectors.records.airports import find_airport
from oddwatch_collectors.records.schema import CALENDAR, utc_offsets
from oddwatch_collectors.times import DAY_MS, now_ms
from oddwatch_scoring import Scores

log = logging.getLogger("oddwatch.stream")

_FOLLOW_INTERVAL_S = 1
_CHUNK_RECORDS = 50_000
"""This many records are scored at a time, so that other threads can run meanwhile. The value is a judgement."""


class QcatScorer:
    """`QcatScorer` runs one QCAT over the stored records in order, and scores each record before learning it."""

    def __init__(self, stream: RecordStream, spec: QcatSpec) -> None:
        self._stream = stream
        self.spec = spec
        self.model = stream.build_qcat(spec)
        self.latest = Scores(np.empty(0), np.empty(0, bool))
        """These are the scores of the records that were scored last."""
        self.lock = threading.Lock()
        self.filled = False
        """This is true once the stored records have been scored for the first time."""
        self._bits = np.empty(0, np.float32)
        self._offset = 0

    def surprisal(self, view: TableSnapshot) -> NDArray[np.float32]:
        """Return the surprisal of each record in the view, in bits, or NaN if its context was still warming up."""
        with self.lock:
            if view.offset > self._offset:
                self._bits = self._bits[view.offset - self._offset :]
                self._offset = view.offset
            # An older view may begin with records whose scores have been dropped since.
            behind = self._offset - view.offset
            parts = [self._bits]
            for start in range(behind + len(self._bits), view.size, _CHUNK_RECORDS):
                attributes = Attributes(self._stream, partial(view.column, rows=slice(start, start + _CHUNK_RECORDS)))
                self.latest = self.model.score_many(attributes, learn=True)
                parts.append(np.where(self.latest.warming_up, np.nan, self.latest.surprisal).astype(np.float32))
            if len(parts) > 1:
                self._bits = np.concatenate(parts)
            self.filled = True
            bits = np.concatenate((np.full(behind, np.nan, np.float32), self._bits)) if behind else self._bits
            return bits[: view.size]


class QcatRegistry:
    """`QcatRegistry` holds the QCATs of the config, which are fixed, and those that were saved through the API.

    Every QCAT's scores are computed from the stored records, and again after a restart.
    """

    def __init__(self, stream: RecordStream, store: Store) -> None:
        self.stream = stream
        self._state = store.state
        self.table = RecordTable(stream, store.history.database)
        self._fixed = stream.qcats()
        self._scorers = {name: QcatScorer(stream, spec) for name, spec in self._fixed.items()}
        self.active = next(iter(self._fixed))
        self._lock = threading.Lock()
        for name, text, active in qcats_table.load(store.state.database, stream.name):
            if text and name not in self._fixed:
                try:
                    self._scorers[name] = QcatScorer(stream, self.checked(QcatSpec.model_validate_json(text)))
                except InputError:
                    # The QCAT names an attribute that has left the config. It stays stored in case that returns.
                    continue
            if active and name in self._scorers:
                self.active = name

    def checked(self, spec: QcatSpec) -> QcatSpec:
        """Return the spec, or raise InputError if it does not fit the stream's attributes."""
        try:
            spec.check(self.stream.categories, [*self.stream.numbers, *CALENDAR])
        except ValueError as error:
            raise InputError(str(error)) from None
        return spec

    def __contains__(self, name: str) -> bool:
        return name in self._scorers

    def scored(self, name: str | None) -> QcatScorer:
        """Return the scorer of the named QCAT, or with no name that of the active QCAT."""
        if (found := self._scorers.get(name or self.active)) is None:
            raise InputError(f"no QCAT is named {quote(name)}")
        return found

    def listing(self) -> list[dict[str, Any]]:
        return [
            {
                "name": name,
                "active": name == self.active,
                "fixed": name in self._fixed,
                "spec": scorer.spec.model_dump(),
            }
            for name, scorer in self._scorers.copy().items()
        ]

    def follow(self, stopped: Callable[[], bool]) -> None:
        """Score new records as they are stored until `stopped` is true, so that no query has a long backlog."""
        while not stopped():
            try:
                view = self.table.view()
                for scorer in [self.scored(None), *self._scorers.copy().values()]:
                    scorer.surprisal(view)
            except Exception:
                # A query meets the same failure, and reports it.
                log.debug("%s: reading stored records failed", self.stream.name, exc_info=True)
            sleep(_FOLLOW_INTERVAL_S)

    def save(self, name: str, spec: QcatSpec, *, replace: bool = True) -> None:
        """Create a QCAT, or with `replace` overwrite one. This blocks until the stored records have been scored."""
        self._require_changeable(name)
        if name not in self._scorers and len(self._saved()) >= MAX_QCATS:
            raise InputError(f"a stream can have {MAX_QCATS} saved QCATs; delete one first")
        scorer = QcatScorer(self.stream, self.checked(spec))
        scorer.surprisal(self.table.view())
        with self._lock:
            if name in self._scorers and not replace:
                raise InputError(f"a QCAT named {name} exists already, so nothing was saved")
            self._store(qcats_table.save(self.stream.name, name, spec.model_dump_json(), active=name == self.active))
            self._scorers[name] = scorer

    def delete(self, name: str) -> None:
        """Delete a saved QCAT. If it was active, the first QCAT of the config becomes active."""
        self._require_changeable(name)
        with self._lock:
            self._store([qcats_table.delete(self.stream.name, name)])
            if self.active == name:
                self.active = next(iter(self._fixed))
            self._scorers.pop(name, None)

    def activate(self, name: str) -> None:
        """Make a QCAT the default for queries that name none."""
        scorer = self.scored(name)
        scorer.surprisal(self.table.view())
        with self._lock:
            spec = None if name in self._fixed else scorer.spec.model_dump_json()
            self._store(qcats_table.save(self.stream.name, name, spec, active=True))
            self.active = name

    def statements(self, outcome: Outcome) -> list[Statement]:
        """Return the statements that store an outcome's records and notes. A note's day is local to its airport."""
        stream = self.stream
        now = now_ms()
        statements = []
        if records := outcome.records:
            statements += add_records(stream.name, records.number, records.batch, now)
        if corrections := outcome.corrections:
            statements += add_records(stream.name, corrections.number, corrections.batch, now, corrections.places)
        for time, place, text in outcome.notes.notes if outcome.notes else ():
            airport = find_airport(place) if stream.preset else None
            offset = utc_offsets(np.array([time]), ZoneInfo(airport.zone if airport else stream.timezone))
            statements += add_note(stream.name, time, (time + int(offset[0])) // DAY_MS, place, text, now)
        return statements

    def live_figures(self) -> dict[str, Any]:
        """Return the figures of each saved QCAT after the latest step, except any that is still being filled."""
        figures = {}
        for name, scorer in self._saved().items():
            if scorer.filled:
                scorer.surprisal(self.table.view())
                with scorer.lock:
                    figures[name] = qcat_figures(scorer.model, scorer.latest)
        return figures

    def _saved(self) -> dict[str, QcatScorer]:
        return {name: scorer for name, scorer in self._scorers.copy().items() if name not in self._fixed}

    def _require_changeable(self, name: str) -> None:
        if name in self._fixed:
            raise InputError(f"{name} comes from the config, and can be changed only there; use another name")

    def _store(self, statements: list[Statement]) -> None:
        """Write a change before it is made in memory, or raise `TransientError` and never write it."""
        if not self._state.try_write(statements):
            raise TransientError(f"the store cannot be written ({self._state.error}), so nothing was changed")
