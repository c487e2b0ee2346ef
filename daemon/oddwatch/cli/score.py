"""`oddwatch score`: run files through the engine that the daemon runs."""

import gc
import heapq
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, redirect_stdout
from enum import StrEnum
from itertools import chain, islice
from operator import itemgetter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TextIO

import typer

from oddwatch.cli import file_arguments as flags
from oddwatch.cli.compile_progress import warm_for
from oddwatch.cli.console import leave, progress
from oddwatch.cli.input_summary import InputSummary
from oddwatch.cli.output import Format, Record, write
from oddwatch_collectors.errors import InputError, quote

if TYPE_CHECKING:
    from oddwatch.config.any_stream import AnyStream
    from oddwatch.pipeline.outcome import Outcome
    from oddwatch.pipeline.protocol import Pipeline
    from oddwatch.ray.cluster import Cluster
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
    ray: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Score the peer groups on Ray: HOST:PORT, auto or local.")
    ] = None,
    shards: Annotated[int | None, typer.Option(help="With --ray: how many actors.  [default: 4]")] = None,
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
    from oddwatch.fleet.pipeline import FleetPipeline
    from oddwatch.kinds import kind_of

    gc.freeze()  # Numba's modules hold so many objects that looking through them would take a tenth of a run.
    options = flags.file_options(context.params)
    paths = flags.tables(files, options)
    out = sys.stdout
    # Ray prints its news, such as of a lost node, where the results go.
    with progress() as tell, redirect_stdout(sys.stderr), ExitStack() as stack:
        settings = flags.stream_for(paths, options, config, stream, aircraft)
        if fence is not None:
            if not 0 <= fence < float("inf"):
                raise InputError("--fence: must be a number of 0 or more")
            settings = settings.model_copy(update={"fence": fence})
        if emit is Emit.records and settings.kind == "fleet":
            raise InputError("--emit records is for flights and other records; for a fleet use alerts or steps")
        draft, account = None, InputSummary()
        if report:
            from oddwatch.cli.report_builder import ReportBuilder

            draft = stack.enter_context(closing(ReportBuilder(report, [*files, *paths, config])))
        cluster = _cluster(ray, shards, config)
        stack.callback(cluster.close if cluster else lambda: None)
        reader = kind_of(settings, lambda count: tell(f"read {count:,} values"))
        recording = reader.open(paths, options, account.warn)
        stack.callback(recording.close)
        if sensors is not None:
            chosen = _choose(sensors, recording.sensors if settings.kind == "fleet" else settings.figures())
            settings = settings.model_copy(update={"sensors": chosen, "plots": [chosen]})
        account.begin(settings, recording)
        frames, records = emit is Emit.steps or bool(draft), emit is Emit.records
        warm_for(settings, recording, tell, frames=frames, records=records)
        pipeline = kind_of(settings).pipeline(frames=frames, records=records)
        if cluster and isinstance(pipeline, FleetPipeline) and settings.kind == "fleet":
            tell("starting Ray's actors")
            host = cluster.shards(settings, frames=frames, stored=False)
            if problem := host.wait():
                raise InputError(f"--ray: {problem}")
            pipeline.move_to(host)
        elif cluster:
            account.warn("--ray is for fleets; these records are scored in this process")
        outcomes = account.follow(pipeline, _outcomes(pipeline, recording, tell, account.warn))
        results = iter(_results(draft.follow(outcomes) if draft else outcomes, emit, top))
        held = list(islice(results, _HELD[emit]))
        account.catch_up(pipeline)
        _write(chain(held, results), emit, format, settings, f"No {emit.value} in {len(recording):,} steps.", out)
        if draft:
            draft.finish([file.name for file in files], account.summary(), settings, recording.interval)
    leave()


def _cluster(address: str | None, shards: int | None, config: Path | None) -> "Cluster | None":
    if address is None:
        if shards is not None:
            raise InputError("--shards goes with --ray")
        return None
    from oddwatch.config.ray import RaySettings
    from oddwatch.config_file.loader import load_config
    from oddwatch.ray.cluster import Cluster

    if shards is None and config and (configured := load_config(config).ray):
        shards = configured.shards
    return Cluster(flags.from_flags(RaySettings, {"address": address, "shards": shards}, {"address": "ray"}))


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


def _write(records: Iterable[Record], emit: Emit, form: Format, settings: "AnyStream", empty: str, out: TextIO) -> None:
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
    write(form, columns, records, empty, out)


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
    from oddwatch.pipeline.inputs import Data
    from oddwatch.records.pipeline import RecordPipeline

    failed: set[str] = set()
    steps = (pipeline.apply(Data(0, step, whole_step=True)) for step in recording.steps())
    ending = [pipeline.finish()] if isinstance(pipeline, RecordPipeline) else []
    for number, outcomes in enumerate(chain(steps, ending), 1):
        tell(f"scoring step {min(number, len(recording)):,} of {len(recording):,}")
        for outcome in outcomes:
            for scorer in outcome.errors.keys() - failed:
                warn(f"{scorer} failed at step {number} with {outcome.errors[scorer]!r}")
                failed.add(scorer)
            yield outcome


def _plot_rows(step: Record) -> Iterator[Record]:
    for plot in step["plots"] or [{"influence": {}}]:
        outlier = next(((name, value) for name, value in plot["influence"].items() if value < 0), (None, None))
        yield step | {"group": "all"} | plot | dict(zip(("outlier", "influence"), outlier, strict=True))
