"""Engine state and inputs as MessagePack. Only the classes listed here can be made from a file.

An object's state is its attributes that do not start with an underscore, by name. On loading, one that the
file lacks keeps its initial value, and one that the class lacks is passed over. Tags and attribute names
are therefore part of the stored format: renaming one needs a migration.
"""

import zlib
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from typing import Any

import msgspec
import numpy as np

from oddwatch.alerts.conditions import Condition, Conditions
from oddwatch.alerts.manager import AlertManager, Incident
from oddwatch.detectors.degraded import Degraded
from oddwatch.detectors.limit import Limit
from oddwatch.detectors.outage import Outage
from oddwatch.detectors.outlier import Outlier
from oddwatch.detectors.sensor_fault import SensorFault
from oddwatch.detectors.shape import ShapeChange, Usual
from oddwatch.detectors.shift import FleetShift, Series, Shift
from oddwatch.detectors.silent import Silent
from oddwatch.engine.assembler import Assembler
from oddwatch.engine.fleet import FleetEngine
from oddwatch.engine.group import PeerGroup, SensorEntropy
from oddwatch.engine.inputs import Accept, Data, Quiet, Stall
from oddwatch.engine.pipeline import FleetPipeline
from oddwatch.engine.shapes import Shapes
from oddwatch.records.assembler import RecordAssembler
from oddwatch.records.disruption import Grader, Watch
from oddwatch.records.pipeline import RecordPipeline
from oddwatch.sensors.screening import PercentFans, Screen
from oddwatch.terms.event import AlertEvent
from oddwatch.terms.finding import Finding
from oddwatch.terms.roster import Roster
from oddwatch_collectors.batch import Batch, Names
from oddwatch_collectors.records.batch import RecordBatch
from oddwatch_collectors.records.notes import NoteBatch
from oddwatch_scoring import Qcat, StreamingEntropy
from oddwatch_scoring.counts import Counts
from oddwatch_scoring.residuals import ResidualModel

Maker = Callable[[dict[str, Any], Any], Any]
"""Makes a blank object from its saved state and the object that owns it."""

_VALUES: dict[str, type] = {
    "data": Data,
    "quiet": Quiet,
    "stall": Stall,
    "accept": Accept,
    "batch": Batch,
    "record_batch": RecordBatch,
    "note_batch": NoteBatch,
    "roster": Roster,
    "finding": Finding,
    "condition": Condition,
    "incident": Incident,
    "event": AlertEvent,
    "shift": Shift,
    "usual_shape": Usual,
}
"""Made by passing the state to the constructor."""

_OBJECTS: dict[str, tuple[type, Maker | None]] = {
    "fleet_pipeline": (FleetPipeline, None),
    "assembler": (Assembler, None),
    "fleet_engine": (FleetEngine, None),
    "alert_manager": (AlertManager, None),
    "conditions": (Conditions, None),
    "percent_fans": (PercentFans, None),
    "screen": (Screen, None),
    "sensor_entropy": (SensorEntropy, None),
    "residual_model": (ResidualModel, None),
    "outage": (Outage, None),
    "silent": (Silent, None),
    "sensor_fault": (SensorFault, None),
    "limit": (Limit, None),
    "outlier": (Outlier, None),
    "degraded": (Degraded, None),
    "fleet_shift": (FleetShift, None),
    "shapes": (Shapes, None),
    "shape_change": (ShapeChange, None),
    "record_pipeline": (RecordPipeline, None),
    "record_assembler": (RecordAssembler, None),
    "grader": (Grader, None),
    "counts": (Counts, None),
    # One whose settings have left the config is read into a stand-in, which `resume` discards.
    "watch": (Watch, lambda state, owner: owner.new_watch(state["column"])),
    "qcat": (Qcat, lambda state, owner: Qcat(vary=["unused"])),
    "series": (Series, lambda state, owner: Series()),
    "entropy": (StreamingEntropy, lambda state, owner: StreamingEntropy(state["width"])),
    "peer_group": (PeerGroup, lambda state, owner: owner.new_group(state["name"])),
}
"""Filled in place where the owner's constructor has made one, so that it keeps its link to the config."""

_TAGS = {cls: tag for tag, cls in _VALUES.items()} | {cls: tag for tag, (cls, _) in _OBJECTS.items()}


def dump(value: object) -> bytes:
    body = msgspec.msgpack.encode(_pack(value))
    return zlib.crc32(body).to_bytes(4) + body


def load(blob: bytes, blank: object = None) -> Any:
    """`blank` is a new object of the saved kind, to be filled. Raises ValueError for damage."""
    if zlib.crc32(memoryview(blob)[4:]).to_bytes(4) != blob[:4]:
        raise ValueError("wrong checksum")
    try:
        return _unpack(msgspec.msgpack.decode(memoryview(blob)[4:]), blank, None)
    except (LookupError, TypeError, AttributeError) as error:
        raise ValueError(f"unreadable state: {error!r}") from error


def _is_plain(items: Any) -> bool:
    return set(map(type, items)) <= {str, int, float, bool}


def _pack(value: Any) -> Any:
    """Every container becomes a list that starts with its tag."""
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | int | float | bytes):
        return value
    if isinstance(value, np.ndarray):
        dtype = value.dtype.descr if value.dtype.names else value.dtype.str
        return ["array", dtype, value.shape, value.tobytes()]
    if isinstance(value, Names):
        return ["names", list(value)]
    if isinstance(value, dict):
        return ["dict", _pack(list(value)), _pack(list(value.values()))]
    if type(value) in (list, tuple, set):
        items = sorted(value) if isinstance(value, set) else value
        return (
            ["plain", items]
            if type(value) is list and _is_plain(items)
            else [type(value).__name__, [*map(_pack, items)]]
        )
    if isinstance(value, msgspec.Struct):
        state = msgspec.structs.asdict(value)
    else:
        state = {f.name: getattr(value, f.name) for f in fields(value)} if is_dataclass(value) else vars(value)
    return [_TAGS[type(value)], {name: _pack(item) for name, item in state.items() if name[0] != "_"}]


def _unpack(packed: Any, blank: Any, owner: Any) -> Any:
    if not isinstance(packed, list):
        return packed
    tag, body = packed[:2]
    if tag == "plain":
        return body
    if tag == "array":
        dtype = np.dtype(body if isinstance(body, str) else [tuple(field) for field in body])
        return np.frombuffer(packed[3], dtype).reshape(packed[2]).copy()
    if tag == "names":
        return Names({name: index for index, name in enumerate(body)})
    if tag == "dict":
        made = blank if isinstance(blank, dict) else {}
        items = zip(_unpack(body, None, owner), packed[2][1], strict=True)
        return made | {key: _unpack(item, made.get(key), owner) for key, item in items}
    if tag in ("list", "tuple", "set"):
        return {"list": list, "tuple": tuple, "set": set}[tag](_unpack(item, None, owner) for item in body)
    if tag in _VALUES:
        return _VALUES[tag](**{name: _unpack(item, None, owner) for name, item in body.items()})
    cls, make = _OBJECTS[tag]
    target = blank if make is None or isinstance(blank, cls) else make(body, owner)
    if not isinstance(target, cls):
        raise TypeError(f"a {tag} does not belong here")
    for name, item in body.items():
        if name in vars(target) and name[0] != "_":
            setattr(target, name, _unpack(item, getattr(target, name), target))
    return target
