"""These tests check that all pipeline state is declared for storing, and that the declared format stays readable."""

import json
from dataclasses import fields, is_dataclass
from pathlib import Path

import msgspec
import pytest

from oddwatch.config.fleet import FleetStream
from oddwatch.config.records import RecordStream
from oddwatch.kinds import kind_of
from oddwatch.model import stored
from oddwatch.model.stored import RECORDS
from oddwatch.pipeline.inputs import Data
from oddwatch.store.codec import messagepack
from oddwatch.store.migrate.alert_ids import migrate_alert_ids
from oddwatch_collectors.simulators.flights import SimulatedFlights
from oddwatch_collectors.simulators.hardware import AIR, GPU
from oddwatch_collectors.simulators.room import InjectedFault, SimulatedRoom
from oddwatch_collectors.times import HOUR_MS
from tests.rig.room import START, Room

DECLARED = Path(__file__).parents[1] / "stored/records.json"


def test_no_field_has_left_a_record_without_a_new_version():
    for tag, (version, names) in json.loads(DECLARED.read_text()).items():
        assert RECORDS[tag].version > version or set(names.split()) <= set(RECORDS[tag].fields), tag
    assert RECORDS.keys() == json.loads(DECLARED.read_text()).keys(), "add new records to records.json"


def undeclared(value):
    if isinstance(value, dict | list | tuple):
        return {name for item in (value.values() if isinstance(value, dict) else value) for name in undeclared(item)}
    if (record := stored.BY_CLASS.get(type(value))) is None:
        return set()
    if isinstance(value, msgspec.Struct):
        attributes = value.__struct_fields__
    else:
        attributes = [field.name for field in fields(value)] if is_dataclass(value) else vars(value)
    # An attribute that is never filled need not be saved.
    left = {
        f"{record.tag}.{n}"
        for n in attributes
        if n[0] != "_" and n not in record.fields.values() and getattr(value, n) != {}
    }
    return left | undeclared([getattr(value, name) for name in record.fields.values()])


def mixed_room():
    room = SimulatedRoom({AIR: 12, GPU: 8}, 20)
    room.faults = [InjectedFault("fan_slow", "compute-1-3", 900), InjectedFault("lost_gpu", "gpu-2-2", 300)]
    return [room.step(START + 20_000 * number) for number in range(80)]


@pytest.mark.slow
def test_all_state_is_declared():
    fleet, flights = (kind_of(s).pipeline() for s in (FleetStream(name="s"), RecordStream(name="s", preset="flights")))
    for pipeline, batches in ((fleet, mixed_room()), (flights, [SimulatedFlights().step(18 * HOUR_MS)])):
        assert [outcome for batch in batches for outcome in pipeline.apply(Data(0, batch, True))]
        assert undeclared(pipeline) == set()


@pytest.mark.slow
def test_a_restart_between_two_steps_changes_nothing():
    kind = kind_of(FleetStream(name="s"))
    steady, restored, events = kind.pipeline(), kind.pipeline(), 0
    for batch in mixed_room():
        restored = messagepack.load(messagepack.dump(restored), kind.pipeline())
        assert restored.resume().events == []
        (ours,), (theirs,) = (list(pipeline.apply(Data(0, batch, True))) for pipeline in (restored, steady))
        assert (ours.events, ours.errors, ours.frame.summary()) == (theirs.events, {}, theirs.frame.summary())
        assert ours.frame.cells().tobytes() == theirs.frame.cells().tobytes()
        events += len(ours.events)
    assert events == 2


def test_renaming_an_attribute_changes_no_file(monkeypatch):
    monkeypatch.setitem(stored.RECORDS, "trial", None)
    blobs = []
    for declaration in ("count", "count=tally"):
        del stored.RECORDS["trial"]
        cls = stored.stored("trial", declaration)(type("Trial", (), {"count": 3, "tally": 3}))
        blobs.append(messagepack.dump(cls()))
        del stored.BY_CLASS[cls]
    assert blobs[0] == blobs[1]


def test_a_record_from_a_later_release_is_refused():
    body = msgspec.msgpack.encode(["quiet", {"now": 1}, 2])
    with pytest.raises(ValueError, match="from a later Oddwatch"):
        messagepack.load(messagepack.zlib.crc32(body).to_bytes(4) + body)


@pytest.mark.parametrize("replayed", [25, 40], ids=["before the new rules fire", "after"])
def test_an_alert_that_an_earlier_release_announced_keeps_its_id(replayed):
    published = msgspec.structs.replace(Room().ail("fan_slow", "compute-1-7", 30).run(40).pages[0], id="earlier")
    published = msgspec.structs.replace(published.bare(), rules=[])
    room = Room().ail("fan_slow", "compute-1-7", 30, stop=90).run(replayed + 5)
    room.pages.clear()
    migrate_alert_ids(room.engine.alerts, [published])
    assert [(event.id, event.state) for event in room.run(130).pages] == [("earlier", "resolved")]
