"""`oddwatch score`: run files through the engine that the daemon runs."""

import gc
import heapq
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing
from enum import StrEnum
from itertools import chain, islice
from operator import itemgetter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from oddwatch.cli import files as flags
from oddwatch.cli.console import leave, progress
from oddwatch.cli.decisions import Account
from oddwatch.cli.output import Format, Record, write
from oddwatch_collectors.errors import InputError, quote

if TYPE_CHECKING:
    from oddwatch.config.root import AnyStream
    from oddwatch.engine.inputs import Pipeline
    from oddwatch.engine.outcome import Outcome
    from oddwatch_collectors.collector import Steps


class Emit(StrEnum):
    alerts = "alerts"
    steps = "steps"
    records = "records"


_HELD = {Emit.alerts: 500, Emit.steps: 50, Emit.records: 500}
"""So many results wait for the summary, since roles and peer groups are found while scoring."""


def score(
    context: typer.Context,
    files: flags.Files,
    config: flags.OptionalConfig = None,
    stream: flags.StreamName = None,
    sensors: Annotated[str | None, typer.Option(metavar="A,B", help="Score only these, as one plot.")] = None,
    fence: Annotated[float | None, typer.Option(help="The box plot rule's factor.  [default: 1.5]")] = None,
    emit: Annotated[Emit, typer.Option(help="What to print.")] = Emit.alerts,
    format: Annotated[Format, typer.Option(help="How to print it.")] = Format.table,
    top: Annotated[
        int, typer.Option(min=0, help="With --emit records: the most surprising so many; 0 is all, in time order.")
    ] = 100,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Also write a page to mail to a colleague.", readable=False)
    ] = None,
    aircraft: flags.Aircraft = None,
    encoding: flags.Encoding = None,
    decimal: flags.Decimal = None,
    date_order: flags.DateOrder = None,
    timezone: flags.Timezone = None,
    time_column: flags.Column = None,
    entity_column: flags.Column = None,
    max_unpacked: flags.MaxUnpacked = None,
) -> None:
    """Score recorded files, and print the alerts that the daemon would raise."""
    from oddwatch.kinds import kind_of

    gc.freeze()  # Numba's modules hold so many objects that looking through them would take a tenth of a run.
    options = flags.file_options(context.params)
    paths = flags.tables(files, options)
    with progress() as tell, ExitStack() as stack:
        settings = flags.stream_for(paths, options, config, stream, aircraft)
        if fence is not None:
            if not 0 <= fence < float("inf"):
                raise InputError("--fence: must be a number of 0 or more")
            settings = settings.model_copy(update={"fence": fence})
        if emit is Emit.records and settings.kind == "fleet":
            raise InputError("--emit records is for flights and other records; for a fleet use alerts or steps")
        draft, account = None, Account()
        if report:
            from oddwatch.cli.draft import Draft

            draft = stack.enter_context(closing(Draft(report, [*files, *paths, config])))
        reader = kind_of(settings, lambda count: tell(f"read {count:,} values"))
        recording = reader.open(paths, options, account.warn)
        stack.callback(recording.close)
        if sensors is not None:
            chosen = _choose(sensors, recording.sensors if settings.kind == "fleet" else settings.figures())
            settings = settings.model_copy(update={"sensors": chosen, "plots": [chosen]})
        account.begin(settings, recording)
        pipeline = kind_of(settings).pipeline(frames=emit is Emit.steps or bool(draft), records=emit is Emit.records)
        outcomes = account.follow(pipeline, _outcomes(pipeline, recording, tell, account.warn))
        results = iter(_results(draft.follow(outcomes) if draft else outcomes, emit, top))
        held = list(islice(results, _HELD[emit]))
        account.catch_up(pipeline)
        _write(chain(held, results), emit, format, settings, f"No {emit.value} in {len(recording):,} steps.")
        if draft:
            draft.finish([file.name for file in files], account.summary(), settings, recording.interval)
    leave()


def _results(outcomes: Iterable["Outcome"], emit: Emit, top: int) -> Iterable[Record]:
    if emit is Emit.alerts:
        return (event.record() for outcome in outcomes for event in outcome.events)
    if emit is Emit.steps:
        return (outcome.frame.record() for outcome in outcomes if outcome.frame)
    steps = (outcome.records for outcome in outcomes if outcome.records)
    if top == 0:
        return (record for step in steps for record in step.records())
    return heapq.nlargest(
        top, (record for step in steps for record in step.most_surprising(top)), key=itemgetter("surprisal")
    )


def _write(records: Iterable[Record], emit: Emit, form: Format, settings: "AnyStream", empty: str) -> None:
    if emit is Emit.steps:
        columns = ["time", "entities", "group", "outlying", "bins", "outlier", "influence", "sensors"]
        records = records if form is Format.jsonl else (row for record in records for row in _plot_rows(record))
    elif settings.kind == "records" and emit is Emit.records:
        brief = filter(None, (settings.measure, settings.failed))
        columns = ["time", "surprisal", *settings.categories, *(settings.numbers if form is Format.csv else brief)]
    elif form is Format.csv:
        columns = ["id", "time", "state", "severity", "kind", "stream", "entities", "sensors", "summary"]
    else:
        columns = ["time", "state", "severity", "kind", "summary"]
    write(form, columns, records, empty)


def _choose(text: str, known: list[str]) -> list[str]:
    by_name = {name.lower(): name for name in known} | {name: name for name in known}
    chosen = []
    for name in map(str.strip, text.split(",")):
        if (found := by_name.get(name, by_name.get(name.lower()))) is None:
            raise InputError(f"--sensors: there is no sensor {quote(name)}; there are {quote(', '.join(known), 500)}")
        chosen.append(found)
    return list(dict.fromkeys(chosen))


def _outcomes(
    pipeline: "Pipeline", recording: "Steps", tell: Callable[[str], None], warn: Callable[[str], None]
) -> Iterator["Outcome"]:
    from oddwatch.engine.inputs import Data

    failed: set[str] = set()
    for number, step in enumerate(recording.steps(), 1):
        tell(f"scoring step {number:,} of {len(recording):,}")
        for outcome in pipeline.apply(Data(0, step, whole_step=True)):
            for scorer in outcome.errors.keys() - failed:
                warn(f"{scorer} failed at step {number} with {outcome.errors[scorer]!r}")
                failed.add(scorer)
            yield outcome


def _plot_rows(step: Record) -> Iterator[Record]:
    for plot in step["plots"] or [{"influence": {}}]:
        outlier = next(((name, value) for name, value in plot["influence"].items() if value < 0), (None, None))
        yield step | {"group": "all"} | plot | dict(zip(("outlier", "influence"), outlier, strict=True))
