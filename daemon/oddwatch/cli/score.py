"""`oddwatch score`: run files through the engine that the daemon runs."""

import gc
import heapq
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from enum import StrEnum
from operator import itemgetter
from typing import TYPE_CHECKING, Annotated

import typer

from oddwatch.cli import files as flags
from oddwatch.cli.console import leave, note, progress, warn
from oddwatch.cli.decisions import decisions
from oddwatch.cli.output import Format, Record, write
from oddwatch.terms.reasons import DROP_REASONS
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
    aircraft: flags.Aircraft = None,
    encoding: flags.Encoding = None,
    decimal: flags.Decimal = None,
    date_order: flags.DateOrder = None,
    timezone: flags.Timezone = None,
    time_column: flags.Column = None,
    entity_column: flags.Column = None,
) -> None:
    """Score recorded files, and print the alerts that the daemon would raise."""
    from oddwatch.kinds import kind_of

    gc.freeze()  # Numba's modules hold so many objects that looking through them would take a tenth of a run.
    options = flags.file_options(context.params)
    with flags.rereadable(files) as paths, progress() as tell:
        settings = flags.stream_for(paths, options, config, stream, aircraft)
        if fence is not None:
            if not 0 <= fence < float("inf"):
                raise InputError("--fence: must be a number of 0 or more")
            settings = settings.model_copy(update={"fence": fence})
        if emit is Emit.records and settings.kind == "fleet":
            raise InputError("--emit records is for flights and other records; for a fleet use alerts or steps")
        reader = kind_of(settings, lambda count: tell(f"read {count:,} values"))
        with closing(reader.open(paths, options, warn)) as recording:
            if sensors is not None:
                chosen = _choose(sensors, recording.sensors if settings.kind == "fleet" else settings.figures())
                settings = settings.model_copy(update={"sensors": chosen, "plots": [chosen]})
            outcomes = _outcomes(
                kind_of(settings).pipeline(frames=emit is Emit.steps, records=emit is Emit.records), recording, tell
            )
            if emit is Emit.alerts:
                records: Iterable[Record] = (event.record() for outcome in outcomes for event in outcome.events)
            elif emit is Emit.steps:
                records = (outcome.frame.record() for outcome in outcomes if outcome.frame)
            else:
                records = _surprising(outcomes, top)
            _write(records, emit, format, settings, f"No {emit.value} in {len(recording):,} steps.")
    leave()


def _surprising(outcomes: Iterable["Outcome"], top: int) -> Iterable[Record]:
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


def _outcomes(pipeline: "Pipeline", recording: "Steps", tell: Callable[[str], None]) -> Iterator["Outcome"]:
    from oddwatch.engine.inputs import Data

    dropped: Counter[str] = Counter()
    failed: set[str] = set()
    for number, step in enumerate(recording.steps(), 1):
        tell(f"scoring step {number:,} of {len(recording):,}")
        for outcome in pipeline.apply(Data(0, step, whole_step=True)):
            dropped.update(outcome.dropped)
            for scorer in outcome.errors.keys() - failed:
                warn(f"{scorer} failed at step {number} with {outcome.errors[scorer]!r}")
                failed.add(scorer)
            yield outcome
    for line in decisions(*pipeline.decided()):
        note(line)
    for reason, count in dropped.items():
        if count and reason in DROP_REASONS:
            warn(f"left out {DROP_REASONS[reason]}: {count:,}")


def _plot_rows(step: Record) -> Iterator[Record]:
    for plot in step["plots"] or [{"influence": {}}]:
        outlier = next(((name, value) for name, value in plot["influence"].items() if value < 0), (None, None))
        yield step | {"group": "all"} | plot | dict(zip(("outlier", "influence"), outlier, strict=True))
