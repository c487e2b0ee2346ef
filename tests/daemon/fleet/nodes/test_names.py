"""A node is one node under any spelling, and sensors whose ids differ by generation get the same names."""

from dataclasses import replace

import numpy as np
import pytest

from oddwatch.pipeline.inputs import Data
from oddwatch_collectors.collector import Message
from oddwatch_collectors.formats import ReadingDecoder
from oddwatch_collectors.relabel import Rules
from oddwatch_collectors.times import MINUTE_MS
from tests.rig.bad_days import NODES, T0, Days, batch, readings

HOT = ["compute-1-3"]
SPELLINGS = {
    "case": str.upper,
    "blanks": " {} ".format,
    "zeros": lambda name: name.replace("-", "-0"),
    "domain": "{}.hpc.Example.org.".format,
}


def spelled(given, spell):
    return [(time, spell(node), sensor, value) for time, node, sensor, value in given]


def last(days):
    frame = next(outcome.frame for outcome in reversed(days.outcomes) if outcome.frame)
    return {
        node: {sensor.name: value for sensor, value in zip(frame.sensors, row, strict=True) if value == value}
        for node, row in zip(frame.entities, frame.values.tolist(), strict=True)
    }


def scored(*steps, **settings):
    """Score steps that each give a sensor and a value by node, and restart the stream after every step."""
    days = Days(**settings)
    for minute, step in enumerate(steps):
        days.apply(Data(0, batch([(T0 + minute * MINUTE_MS, node, *own) for node, own in step.items()]), True))
        days.restart()
    return days


@pytest.mark.parametrize("spell", SPELLINGS.values(), ids=SPELLINGS)
def test_two_sources_that_spell_nodes_differently_give_the_frames_of_one(spell):
    one, two = Days().live(range(6)), Days()
    for minute in range(6):
        two.wait(minute)
        two.send(spelled(readings(minute, sensors=["fan1_rpm"]), spell))
        two.send(readings(minute, sensors=["cpu1_temp", "inlet_temp"]))
    two.wait(6)
    assert (last(two), two.steps) == (last(one), one.steps)


@pytest.mark.parametrize("how", ["case", "domain"])
def test_a_fleet_that_is_renamed_in_the_middle_of_a_step_keeps_its_names_and_its_alert(how):
    days = Days().live(range(10)).live(range(10, 15), hot=HOT)
    days.wait(15)
    days.send(readings(15, hot=HOT) + spelled(readings(99, hot=HOT, ahead=-84), SPELLINGS[how]))
    for minute in range(16, 40):
        days.wait(minute)
        days.send(spelled(readings(minute, hot=HOT), SPELLINGS[how]))
        if minute % 10 == 0:
            days.restart()
    days.wait(40)
    assert days.steps == [(minute, 60) for minute in range(40)]
    assert (list(last(days)), [event.entities for event in days.firing]) == (sorted(NODES), [HOT])
    assert len({event.id for event in days.pages}) == 1


@pytest.mark.parametrize(
    "names",
    [
        ("n1.a.org", "n1.b.org"),
        ("10.0.0.1", "10.0.0.2", "10"),
        ("fe80::1", "fe80::10"),
        ("compute-1-11", "compute-11-1", "compute-111"),
        ("n1", "n10", "n100"),
        ("n1", "n1/0", "n1/1"),
        ("n1.a.org/0", "n1.a.org/1", "n1.b.org/0"),
        ("n1", "n1.gpu0"),
        ("1.5", "1.05"),
    ],
)
def test_different_nodes_never_merge_even_with_different_sensors(names):
    steps = [{name: (f"s{number}", 1)} for number, name in enumerate(names)]
    assert list(last(scored(*steps))) == sorted(names)
    assert list(last(scored({name: own for step in steps for name, own in step.items()}))) == sorted(names)


@pytest.mark.parametrize("other", ["node01", "NODE1", "node1.a.org"])
def test_two_spellings_that_give_one_sensor_two_values_are_two_nodes(other):
    both, apart = {"node1": ("t", 1), other: ("t", 2)}, {"node1": {"t": 1}, other: {"t": 2}}
    assert last(scored(both)) == apart
    assert last(scored({"node1": ("t", 1)}, {other: ("t", 1)}, both, both)) == apart
    assert len(last(scored({"node1": ("t", 1), other: ("t", 1)}))) == (2 if other == "node01" else 1)


def test_a_further_spelling_joins_the_likelier_of_two_nodes():
    step = {"n1": ("t", 1), "n01": ("t", 2), "N01.a.org": ("u", 3)}
    assert last(scored(step)) == {"n1": {"t": 1}, "n01": {"t": 2, "u": 3}}


def test_a_bare_name_joins_one_domain_but_not_one_of_two():
    bare, a, b = {"n1": ("t", 1)}, {"n1.a.org": ("u", 2)}, {"n1.b.org": ("v", 3)}
    assert last(scored(bare, a, bare | a | b)) == {"n1": {"t": 1, "u": 2}, "n1.b.org": {"v": 3}}
    assert len(last(scored(bare | a | b))) == len(last(scored(a | b, bare))) == 3


def test_two_sources_may_share_a_sensor_and_every_reading_is_counted():
    days = Days()
    given = [("n1", "t", 1), ("n1", "u", 2), ("n1", "w", 5), ("N1", "t", 3), ("N1", "v", 4), ("N1", "w", 5)]
    days.apply(Data(0, batch([(T0, *reading) for reading in given]), True))
    assert last(days) == {"n1": {"t": 1, "u": 2, "v": 4, "w": 5}}
    assert {k: n for k, n in days.outcomes[0].dropped.items() if n} == {"conflicting": 1, "superseded": 1}


def test_a_late_reading_goes_to_history_under_its_nodes_name():
    days = Days().live(range(3))
    for minute in range(3, 8):
        days.wait(minute)
        days.send(readings(minute) + spelled(readings(minute, nodes=HOT), str.upper))
    days.send([(T0, HOT[0].upper(), "cpu1_temp", 50)])
    (late,) = (outcome.late for outcome in days.outcomes if outcome.late)
    assert late.table()[0] == HOT


def test_the_aliases_of_a_forgotten_node_are_forgotten():
    days = scored({"n1": ("t", 1), "N1": ("u", 1), "n2": ("t", 1), "N2": ("u", 1)}, {"n1": ("t", 1)}, max_entities=1)
    assert days.pipeline.aliases.nodes == {"N1": "n1"}


SERIES = {
    "prometheus": 'ipmi_temperature_celsius{{id="{id}",name="Temp",instance="{node}"}} {value} {time}',
    "entity_id": "ipmi_sensor,entity_id={id},name=Temp,server={node},unit=degrees_c value={value} {time}",
    "member_id": "redfish_thermal_temperatures,member_id={id},name=Temp,source={node} reading_celsius={value} {time}",
}


def send(days, form, minute, fleet, **how):
    """Send one step through a new decoder, as after a restart. `fleet` has each node's values by sensor id."""
    lines = [
        SERIES[form].format(id=id_, node=node, value=value, time=T0 + minute * MINUTE_MS)
        for node, own in fleet.items()
        for id_, value in own.items()
    ]
    decoder = ReadingDecoder(form if form == "prometheus" else "influx", Rules())
    given = decoder.decode([Message("\n".join(lines).encode(), 0)], pytest.fail)
    days.apply(Data(T0 + minute * MINUTE_MS, given, **{"whole_step": True} | how))
    days.restart()


@pytest.mark.parametrize(
    ("form", "old", "new"),
    [("prometheus", (14, 15), (9, 10)), ("entity_id", (3.1, 3.2), (3.96, 3.97)), ("member_id", (0, 1), (1, 2))],
)
def test_sensors_whose_ids_differ_by_generation_meet_their_peers_and_never_swap(form, old, new):
    days, (first, second) = Days(), (f"Temp_{id_}" for id_ in old)
    rest = {node: {old[0]: 50, old[1]: 60} for node in "xyz"}
    send(days, form, 0, {"a": {new[1]: 62, new[0]: 52}} | rest)
    assert last(days) == {"a": {first: 52, second: 62}} | {node: {first: 50, second: 60} for node in rest}
    send(days, form, 1, rest | {"a": {new[0]: 53}, "x": {old[1]: 61}})
    assert (last(days)["a"], last(days)["x"]) == ({first: 53}, {second: 61})
    # The newer kind is now the commoner, and one of them comes without its first sensor.
    send(days, form, 2, {node: {new[0]: 54, new[1]: 64} for node in "abcde"} | {"f": {new[1]: 65}})
    assert (last(days)["e"], last(days)["f"]) == ({first: 54, second: 64}, {second: 65})
    send(days, form, 3, {"a": {old[0]: 55, old[1]: 66}})
    assert sorted(last(days)["a"].values()) == [55, 66]


def test_a_store_that_knew_both_numberings_keeps_the_commoner_and_pages_no_one():
    days = Days()
    for minute in range(60):
        ids = {node: (1, 2) if node in NODES[:4] else (14, 15) for node in NODES}
        given = batch(
            (time, node, f"Temp_{id_}", value + place)
            for time, node, _, value in readings(minute, sensors=["cpu1_temp"])
            for place, id_ in enumerate(ids[node])
        )
        stems = dict.fromkeys(given.sensors if minute >= 20 else (), "Temp")
        days.apply(Data(0, replace(given, stems=stems), True))
    assert ({name for own in last(days).values() for name in own}, days.pages) == ({"Temp_14", "Temp_15"}, [])


def test_one_numbering_with_sensors_missing_is_left_as_it_is():
    days, fleet = Days(), {"a": {1: 41, 2: 42}, "b": {1: 41, 2: 42}, "c": {2: 42, 3: 43}, "d": {1: 41, 2: 42, 3: 43}}
    send(days, "prometheus", 0, fleet)
    assert last(days) == {node: {f"Temp_{id_}": value for id_, value in own.items()} for node, own in fleet.items()}


def test_a_late_reading_goes_to_history_under_its_sensors_canonical_name():
    days, fleet = Days(), {"a": {1: 41, 2: 42}, "x": {14: 50, 15: 60}, "y": {14: 50, 15: 60}}
    for minute in range(1, 6):
        send(days, "prometheus", minute, fleet, whole_step=False)
    send(days, "prometheus", 0, {"a": fleet["a"]}, whole_step=False)
    (late,) = (outcome.late for outcome in days.outcomes if outcome.late)
    assert late.table()[1] == ["Temp_14", "Temp_15"]
    assert np.array_equal(late.table()[2], [[41, 42]])
