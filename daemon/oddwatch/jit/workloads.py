"""This module defines the workloads of `precompile`, which are small runs on made-up data.

Between them, a stream's workloads call every kernel that the stream will, with the same types of arguments.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from oddwatch.analytics import aggregate
from oddwatch.config.any_stream import AnyStream
from oddwatch.config.fleet import DetectorName, FleetStream, SensorSettings
from oddwatch.config.records import RecordStream
from oddwatch.fleet.assembly.assembler import Assembler
from oddwatch.fleet.peers.split_rows import split_rows
from oddwatch.fleet.pipeline import FleetPipeline
from oddwatch.pipeline.inputs import Data
from oddwatch.records.flights import rotations, watched
from oddwatch.records.pipeline import RecordPipeline
from oddwatch.store.codec import messagepack as codec
from oddwatch_collectors.collector import Message
from oddwatch_collectors.formats import ReadingDecoder
from oddwatch_collectors.formats.series.template_kernels import cut
from oddwatch_collectors.relabel import Rules
from oddwatch_collectors.simulators.flights import SimulatedFlights, as_updates
from oddwatch_collectors.simulators.hardware import AIR
from oddwatch_collectors.simulators.room import SimulatedRoom
from oddwatch_collectors.times import HOUR_MS
from oddwatch_scoring import Qcat, outliagnostics, scagnostics, tree
from oddwatch_scoring.drift import has_drifted
from oddwatch_scoring.robust import thinned

SAMPLES = {"influx": b"m,host=a value=1", "prometheus": b'm{host="a"} 1', "remote_write": b"\x02\x04\n\0"}
"""This table has a message in each format that is decoded by kernels."""

Workload = tuple[Callable[..., object], *tuple[Any, ...]]
"""A workload is a function and its arguments, which are hashable so that streams can share a workload."""


@dataclass(frozen=True)
class Use:
    """`Use` says what will be asked of a stream, and so which kernels it needs. The daemon asks for everything."""

    frames: bool = True
    records: bool = True
    updates: bool = True
    """Flights may come as updates."""
    assembled: bool = True
    """Readings may come otherwise than as whole steps."""
    served: bool = True
    """The stream has collectors and answers queries, and no later step may wait for a compilation."""


def workloads_for(stream: AnyStream, use: Use) -> list[Workload]:
    """Return the workloads that a stream needs.

    One workload's kernels are compiled in turn, so the slow kernels have workloads of their own, which come first.
    """
    fleet = isinstance(stream, FleetStream)
    detectors = tuple(stream.detectors) if isinstance(stream, FleetStream) else ()
    flights = isinstance(stream, RecordStream) and stream.preset is not None
    fleet_scorer = fleet or use.frames
    shapes = stream.scagnostics_ms > 0
    trees = use.frames or not {"outlier", "degraded"}.isdisjoint(detectors)
    formats = {
        "prometheus" if collector.type == "scrape" else getattr(collector, "format", "")
        for collector in stream.collector
    }
    # With no collector, the readings can only be posted.
    formats = formats or set(SAMPLES)
    wanted: list[tuple[bool, Workload]] = [
        (fleet_scorer and shapes, (_shapes,)),
        (trees, (_outliers,)),
        (trees, (_tree,)),
        (fleet, (_fleet_step, detectors, shapes, use.frames)),
        # Sensors without a role go through other kernels.
        (fleet and use.served, (_fleet_step, detectors, shapes, use.frames, "other")),
        (fleet and use.assembled, (_assemble,)),
        (fleet and use.served, (_journal,)),
        (fleet and use.served, (_split_rows,)),
        (flights and use.updates, (_updates,)),
        (flights and use.updates, (watched.precompile,)),
        (flights and use.updates, (rotations.precompile,)),
        *((fleet and use.served and name in formats, (_decode, name)) for name in SAMPLES),
        (fleet and use.served and not formats.isdisjoint(SAMPLES), (_cut,)),
        (not fleet and (use.records or use.frames), (_qcat,)),
        (not fleet, (_records_step, shapes, use.frames)),
        (not fleet and use.served, (aggregate.precompile,)),
        (fleet_scorer and use.served, (_thin,)),
        # This workload has no kernel, but a slow import.
        ("fleet_shift" in detectors and use.served, (has_drifted, ())),
    ]
    return [workload for needed, workload in wanted if needed]


def _shapes() -> None:
    scagnostics(np.arange(4), np.arange(4))


def _outliers() -> None:
    outliagnostics(np.eye(4))


def _tree() -> None:
    """Call the later kernels of `_outliers`, so that another child can compile them at the same time."""
    links = tree.spanning_tree(np.eye(4), 2.0)
    tree.leave_one_out(np.eye(4), *links, np.ones(4, np.int64), 2.0, 0)


def _thin() -> None:
    thinned(np.zeros((10_000, 2)))


def _decode(format_name: str) -> None:
    ReadingDecoder(format_name, Rules()).decode([Message(SAMPLES[format_name], 0)], lambda reason, detail: None)


def _cut() -> None:
    cut(b"a=b", np.zeros((4, 1), np.int64), b"a=", 2)


def _fleet_step(detectors: tuple[DetectorName, ...], shapes: bool, frames: bool, kind: Any = None) -> None:
    sensor = {"*": SensorSettings(kind=kind)} if kind else {}
    stream = FleetStream(name="precompile", detectors=list(detectors), scagnostics_ms=float(shapes), sensor=sensor)
    list(FleetPipeline(stream, frames=frames).apply(Data(0, SimulatedRoom({AIR: 60}, 60).step(0), True)))


def _assemble() -> None:
    assembler = Assembler(60, 5, 100, 100)
    assembler.add(SimulatedRoom({AIR: 4}, 60).step(0), 0)
    assembler.close_quiet(0)


def _split_rows() -> None:
    for kind in (np.float64, np.float32, bool):
        split_rows(np.zeros((2, 2), kind), [np.arange(2)])


def _journal() -> None:
    codec.load(codec.dump(SimulatedRoom({AIR: 4}, 60).step(0)))


def _qcat() -> None:
    Qcat(given=["a"], vary={"b": 1}).learn_many({"a": np.zeros(2), "b": np.zeros(2)})


def _records_step(shapes: bool, frames: bool) -> None:
    stream = RecordStream(name="precompile", preset="flights", scagnostics_ms=float(shapes))
    step = SimulatedFlights().step(18 * HOUR_MS)
    list(RecordPipeline(stream, frames=frames, records=False).apply(Data(0, step, True)))


def _updates() -> None:
    pipeline = RecordPipeline(RecordStream(name="precompile", preset="flights"), frames=False, records=False)
    list(pipeline.apply(Data(0, as_updates(SimulatedFlights().step(18 * HOUR_MS), np.random.default_rng(0)), True)))
