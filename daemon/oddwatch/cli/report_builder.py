"""`score --report`: gather what the page needs while scoring, and write it."""

import os
import pickle
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from oddwatch.cli.console import note
from oddwatch.config.any_stream import AnyStream
from oddwatch.model.frame import Frame
from oddwatch.pipeline.outcome import Outcome
from oddwatch.report import page
from oddwatch.report.health import Health
from oddwatch.report.incidents import Incidents
from oddwatch.report.live_config import live_config
from oddwatch.report.traces import traces
from oddwatch_collectors.errors import InputError


class ReportBuilder:
    """Frames wait in a temporary file, since only the end shows which incidents get charts, and over what time."""

    def __init__(self, path: Path, inputs: Iterable[Path | None]) -> None:
        self._path = path
        self._incidents, self._health = Incidents(), Health()
        self._times: list[int] = []
        """Of the first frame and the last."""
        with _writing(path):
            _check(path, filter(None, inputs))
            self._spool = tempfile.TemporaryFile(prefix="oddwatch-")  # noqa: SIM115

    def close(self) -> None:
        self._spool.close()

    def follow(self, outcomes: Iterable[Outcome]) -> Iterator[Outcome]:
        for outcome in outcomes:
            for event in outcome.updates:
                self._incidents.add(event)
                self._health.add_event(event)
            if frame := outcome.frame:
                self._health.add_frame(frame)
                self._times[1:] = [frame.time] * (1 if self._times else 2)
                with _writing("a temporary file"):
                    pickle.dump(replace(frame, z=frame.z[:0], plots=[], extras={}), self._spool)
            yield outcome

    def finish(self, names: list[str], summary: dict[str, list[str]], stream: AnyStream, interval: float) -> None:
        incidents = self._incidents.gravest()
        drawn = traces(incidents, self._frames(), (self._times[0], self._times[1]), interval) if self._times else {}
        sections = [
            page.summary_section({"files": [", ".join(names)]} | summary),
            page.incidents_section(incidents, self._incidents.total, drawn),
            *([page.health_section(self._health.ranking())] if stream.kind == "fleet" else []),
            page.config_section(live_config(stream, interval)),
        ]
        title = names[0] + (f" and {len(names) - 1:,} more" if names[1:] else "")
        with _writing(self._path):
            self._path.write_text(page.document(title, sections), encoding="utf-8")
        note(f"wrote {self._path}")

    def _frames(self) -> Iterator[Frame]:
        end = self._spool.tell()
        self._spool.seek(0)
        while self._spool.tell() < end:
            yield pickle.load(self._spool)


@contextmanager
def _writing(what: object) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"--report: cannot write {what}: {error.strerror}") from None


def _check(path: Path, inputs: Iterable[Path]) -> None:
    """Leaves the path as it was."""
    if path.is_file():
        if any(given.exists() and path.samefile(given) for given in inputs):
            raise InputError(f"--report: {path} is one of the inputs")
        # `--report *.csv` would take the first recording for the page. This also saves the files that a config names.
        if path.stat().st_size and path.suffix.lower() not in (".html", ".htm"):
            raise InputError(f"--report: {path} exists and is not named .html, so it is left alone")
    existed = os.path.lexists(path)
    path.open("ab").close()
    if not existed:
        path.unlink()
