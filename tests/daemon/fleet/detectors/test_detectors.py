"""These tests run the detectors with default settings on a simulated cluster that has one thing wrong."""

import re

import numpy as np
import pytest

from oddwatch.config.fleet import FleetStream
from oddwatch.fleet.detectors.hot_part import HotPart
from oddwatch.fleet.scorer import FleetScorer
from oddwatch.pipeline.inputs import Accept
from tests.rig.fleet import FANS, STEP, Fleet, ill_fleet

NODE = "compute-1-5"
RACK = [f"compute-2-{slot}" for slot in range(1, 41)]


def brief(events):
    return [(event.state, event.kind, event.entities) for event in events]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_jobs_that_start_and_stop_are_no_fault(seed):
    assert Fleet(120, 160, seed).events() == []


@pytest.mark.parametrize("renamed", [False, True])
@pytest.mark.parametrize(
    ("sensor", "factor", "offset"), [("cpu1_temp", 1, 12), ("fan3_rpm", 0.75, 0), ("inlet_temp", 1, 8)]
)
def test_degraded(sensor, factor, offset, renamed):
    fleet = Fleet()
    where = fleet.at(NODE, sensor, 20)
    fleet.cube[where] = fleet.cube[where] * factor + offset
    if renamed:
        sensor = f"s{fleet.sensors.index(sensor)}"
        fleet.sensors = [f"s{number}" for number in range(8)]
    (event,) = fleet.events()
    assert (event.kind, event.entities, event.sensors) == ("degraded", [NODE], [sensor])
    assert fleet.step_of(event) <= 23
    assert f"{sensor} reads " in event.summary
    assert "expected from its own baseline" in event.summary
    assert event.link.startswith(f"#stream=cluster&node={NODE}&time=")


@pytest.mark.slow
def test_a_fault_is_not_learned_until_it_has_lasted_or_is_accepted():
    fleet = Fleet(100)
    fleet.cube[fleet.at(NODE, "inlet_temp", 20)] += 7
    assert brief(fleet.events()) == [("firing", "degraded", [NODE])]
    _, resolved = fleet.events(accept_after="3h")
    assert (fleet.step_of(resolved), resolved.outcome) == (56, "expired")
    assert resolved.summary == f"{NODE} has a new baseline after 2 h 55 min; the reading has not recovered."

    scorer, events = FleetScorer(FleetStream(name="cluster")), []
    for number, step in enumerate(fleet.steps()):
        events += scorer.score(step).events + (
            scorer.decide(Accept(0, events[0].id), step.time) if number == 30 else []
        )
    assert [event.state for event in events if event.kind == "degraded"] == ["firing", "resolved"]


@pytest.mark.slow
def test_a_lasting_change_fires_on_while_it_also_sets_the_node_apart_from_its_peers():
    fleet = Fleet(100)
    fleet.cube[fleet.at(NODE, "fan2_rpm", 20)] *= 0.7
    assert brief(fleet.events(accept_after="3h")) == [("firing", "degraded", [NODE])]


def test_a_pair_that_was_always_ill_is_found_in_the_first_steps_as_one_incident():
    fleet = Fleet()
    fleet.cube[fleet.at([NODE, "compute-1-6"], FANS)] = 16_800
    (event,) = fleet.events()
    assert (event.kind, sorted(event.entities), fleet.step_of(event)) == ("outlier", [NODE, "compute-1-6"], 4)
    read = re.search(r"([\d,]+) RPM, while like nodes read", event.summary)[1]
    assert int(read.replace(",", "")) == pytest.approx(16_800, rel=0.01)


def test_a_fan_that_was_always_slow_beside_its_siblings():
    fleet = Fleet()
    fleet.cube[fleet.at(NODE, "fan2_rpm")] *= 0.7
    assert [(event.kind, event.sensors) for event in fleet.events()] == [("outlier", ["fan2_rpm"])]


def test_the_one_busy_node_of_an_idle_fleet_is_not_ill():
    fleet = Fleet(10)
    for sensor, idle, busy in (("cpu1_temp", 32, 70), ("cpu2_temp", 31, 58), ("power", 110, 370)):
        fleet.cube[fleet.at(None, sensor)] = idle + np.arange(80)[:, None] % 3
        fleet.cube[fleet.at(NODE, sensor)] = busy
    assert fleet.events() == []


def test_the_hot_node_is_named_before_the_neighbours_whose_fans_answer_it():
    fleet = Fleet()
    fleet.cube[fleet.at("compute-1-7", "cpu2_temp", 15)] += 20
    fleet.cube[fleet.at([f"compute-1-{slot}" for slot in (5, 6, 7, 8)], FANS, 24)] = 16_800
    fleet.cube[fleet.at("compute-2-30", "fan1_rpm", 24)] = 0
    last = {event.id: event for event in fleet.events()}.values()
    assert sorted((event.entities[0], len(event.entities)) for event in last) == [
        ("compute-1-7", 4),
        ("compute-2-30", 1),
    ]


@pytest.mark.slow
def test_a_reading_that_hovers_at_the_threshold_does_not_flap():
    fleet = Fleet(90)
    fleet.cube[fleet.at(NODE, "fan2_rpm", 20, 70)] *= np.resize([0.8, 0.8, 0.8, 0.88, 0.88, 1, 1], 50)[:, None, None]
    assert brief(fleet.events()) == [("firing", "degraded", [NODE]), ("resolved", "degraded", [NODE])]


@pytest.mark.slow
def test_missing_data_does_not_resolve_an_alert():
    fleet = Fleet(50)
    fleet.cube[fleet.at(NODE, "fan2_rpm", 10)] = 0
    fleet.cube[fleet.at(NODE, "fan2_rpm", 15)] = np.nan
    assert brief(fleet.events()) == [("firing", "degraded", [NODE])]


@pytest.mark.slow
def test_a_scorers_error_resolves_nothing_and_stops_no_other(monkeypatch):
    fleet = Fleet()
    fleet.cube[fleet.at(NODE, "cpu1_temp", 10, 16)] += 15
    fleet.cube[fleet.at("compute-2-9", None, 25)] = np.nan
    scorer, events = FleetScorer(FleetStream(name="cluster")), []
    for number, step in enumerate(fleet.steps()):
        if number == 16:
            monkeypatch.setattr(HotPart, "judge", lambda *_: 1 / 0)
        events += (outcome := scorer.score(step)).events
    assert list(outcome.errors) == ["hot_part"]
    assert brief(events) == [("firing", "degraded", [NODE]), ("firing", "silent", ["compute-2-9"])]


@pytest.mark.slow
def test_a_warm_room_is_one_alert_that_holds_back_what_it_explains_but_not_a_stopped_fan():
    fleet = Fleet(50)
    fleet.cube[fleet.at(None, ["inlet_temp", "cpu1_temp", "cpu2_temp"], 20, 35)] += 8
    fleet.cube[fleet.at(["compute-1-30", "compute-2-9"], "inlet_temp", 20, 35)] += 9
    fleet.cube[fleet.at(NODE, "fan1_rpm", 24)] = 0
    events = fleet.events()
    assert brief(events) == [
        ("firing", "fleet_shift", []),
        ("firing", "degraded", [NODE]),
        ("resolved", "fleet_shift", []),
    ]
    assert (events[0].sensors[0], fleet.step_of(events[0])) == ("inlet_temp", 20)


def test_one_rack_shifts():
    fleet = Fleet(30, 200)
    fleet.cube[fleet.at(RACK, "inlet_temp", 20)] += 8
    (event,) = fleet.events()
    assert (event.kind, event.entities, event.labels["rack"]) == ("fleet_shift", [], "2")


@pytest.mark.slow
def test_a_job_on_the_whole_fleet_pages_no_one():
    fleet = Fleet()
    for sensor, change in (("cpu1_temp", 14), ("cpu2_temp", 10), ("power", 100), *((fan, 350) for fan in FANS)):
        fleet.cube[fleet.at(None, sensor, 20)] += change
    assert fleet.events() == []
    assert [event.kind for outcome in fleet.outcomes() for event in outcome.events][:1] == ["fleet_shift"]


@pytest.mark.slow
def test_a_spread_that_leaves_the_median_alone_shows_in_the_entropy():
    fleet = Fleet(40, 200)
    fleet.cube[fleet.at(None, "inlet_temp", 20)] += (np.arange(200) % 21 - 10)[:, None]
    events = [event for outcome in fleet.outcomes(detectors=["fleet_shift"]) for event in outcome.events]
    assert (events[0].severity, "its entropy went from" in events[0].summary) == ("info", True)


def test_a_pair_whose_shape_changes():
    fleet = Fleet(30, 200)
    fleet.cube[fleet.at(None, "cpu2_temp", 20)] = np.random.default_rng(0).integers(30, 60, (10, 200, 1))
    (event,) = [event for outcome in fleet.outcomes(detectors=["shape"]) for event in outcome.events]
    assert (event.kind, event.severity, "cpu2_temp" in event.sensors) == ("shape", "info", True)


def test_silence_and_return():
    fleet = Fleet()
    fleet.cube[fleet.at(NODE, None, 10, 20)] = np.nan
    fleet.cube[fleet.at("compute-2-9", None, 10, 12)] = np.nan
    events = fleet.events()
    assert brief(events) == [("firing", "silent", [NODE]), ("resolved", "silent", [NODE])]
    assert [fleet.step_of(event) for event in events] == [12, 21]


@pytest.mark.parametrize(("kind", "value"), [("silent", np.nan), ("sensor_fault", 0)])
def test_most_nodes_failing_at_once_is_one_alert_for_the_stream(kind, value):
    fleet = Fleet()
    fleet.cube[fleet.at(fleet.nodes[3:], None, 10, 20)] = value
    assert brief(fleet.events()) == [("firing", kind, []), ("resolved", kind, [])]


def test_a_zero_filled_outage_of_the_whole_fleet():
    fleet = Fleet()
    fleet.cube[fleet.at(None, None, 10, 20)] = 0
    assert brief(fleet.events()) == [("firing", "sensor_fault", []), ("resolved", "sensor_fault", [])]


def test_a_long_gap_in_the_data_raises_nothing():
    fleet, later = Fleet(40), Fleet(40, seed=9)
    fleet.cube[20:] = later.cube[20:]
    fleet.cube[fleet.at(None, "inlet_temp", 20)] = fleet.cube[fleet.at(None, "inlet_temp", 0, 20)]
    fleet.times[20:] = [time + 20_000 * STEP for time in fleet.times[20:]]
    assert fleet.events() == []


@pytest.mark.slow
def test_a_node_that_has_left_is_forgotten():
    fleet = Fleet(130, 24)
    fleet.cube[fleet.at(NODE, None, 5)] = np.nan
    outcomes = fleet.outcomes(forget_after="1h")
    assert NODE not in outcomes[-1].frame.entities
    assert "was dropped from the fleet" in [event for outcome in outcomes for event in outcome.events][-1].summary


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sensors", "value"),
    [
        ("fan1_rpm", -(2**31)),
        ("cpu1_temp", -128),
        ("cpu2_temp", 255),
        ("inlet_temp", 3_892_314),
        ([*FANS, "inlet_temp"], 0),
        ("power", np.inf),
    ],
)
def test_an_impossible_value_is_a_sensor_fault_and_reaches_no_statistic(sensors, value):
    faulty, absent = Fleet(20), Fleet(20)
    faulty.cube[faulty.at(NODE, sensors, 8)], absent.cube[absent.at(NODE, sensors, 8)] = value, np.nan
    assert brief(faulty.events()) == [("firing", "sensor_fault", [NODE])]
    ours, theirs = (fleet.outcomes(detectors=["sensor_fault"])[-1].frame for fleet in (faulty, absent))
    assert ours.summary() == theirs.summary()
    np.testing.assert_array_equal(ours.cells(), theirs.cells())


def test_a_real_100_degree_cpu_is_kept_and_is_over_the_limit():
    fleet = Fleet(12)
    fleet.cube[fleet.at(NODE, "cpu1_temp", 8)] = 100
    assert np.nanmax(fleet.outcomes()[-1].frame.values[:, 0]) == 100
    (event,) = fleet.events()
    assert (event.kind, event.severity, fleet.step_of(event)) == ("limit", "critical", 8)
    assert fleet.events(default_limits=False)[0].kind == "degraded"


def test_configured_limits():
    fleet = Fleet(12)
    fleet.cube[fleet.at(NODE, "power", 8)] = 60
    (event,) = fleet.events(sensor={"POW*": {"warning_below": 80, "unit": "VA"}}, detectors=["limit"])
    assert event.summary == f"{NODE}: power reads 60 VA, against a warning limit of 80 VA."


def test_a_fan_at_zero_has_stopped():
    fleet = Fleet(20)
    fleet.cube[fleet.at(NODE, "fan2_rpm", 2)] = 0
    (event,) = fleet.events()
    assert (event.entities, event.severity) == ([NODE], "critical")
    assert "fan2_rpm has stopped (0 RPM)" in event.summary


@pytest.mark.slow
def test_a_margin_sensor_at_minus_47_is_valid():
    fleet = Fleet(10)
    fleet.cube[fleet.at(None, "cpu2_temp")] = -47
    for name in ("P1 Therm Margin", "cpu2_temp"):
        fleet.sensors[1] = name
        assert (fleet.outcomes()[-1].frame.values == -47).sum() == 80
        assert fleet.events() == []


@pytest.mark.slow
def test_fans_in_percent_and_rpm_are_never_pooled():
    fleet = Fleet(20)
    fleet.cube[fleet.at(fleet.nodes[:6], FANS)] //= 170
    quantiles = fleet.outcomes()[-1].frame.quantiles
    quantiles = {sensor: band for group in quantiles.values() for sensor, band in group.items()}
    assert quantiles["fan1_rpm"][0] > 7000
    assert quantiles["fan1_rpm_percent"][-1] < 100
    assert fleet.events() == []


@pytest.mark.slow
def test_a_flat_sensor_that_moves_by_a_degree_raises_nothing():
    fleet = Fleet()
    fleet.cube[:] = fleet.cube[0, 0]
    fleet.cube[fleet.at(NODE, ["cpu1_temp", "inlet_temp"], 20)] += 1
    assert fleet.events() == []
    assert np.abs(fleet.outcomes()[-1].frame.z).max() == 1


@pytest.mark.parametrize(("nodes", "sensors"), [(1, 8), (3, 8), (80, 1), (2, 2)])
def test_a_tiny_fleet_has_defined_results(nodes, sensors):
    fleet = Fleet(12, nodes)
    fleet.cube, fleet.sensors = fleet.cube[..., :sensors], fleet.sensors[:sensors]
    frame = fleet.outcomes()[-1].frame
    assert frame.plots
    assert np.isfinite([*(plot.outlying for plot in frame.plots), *frame.entropy.values(), *frame.z.ravel()]).all()


@pytest.mark.slow
def test_sensors_that_come_and_go():
    fleet = Fleet()
    fleet.cube[fleet.at(None, "power", 0, 10)] = fleet.cube[fleet.at(None, "fan4_rpm", 25)] = np.nan
    assert fleet.events() == []
    assert not any("fan4_rpm" in plot.sensors for plot in fleet.outcomes()[-1].frame.plots)


@pytest.mark.slow
@pytest.mark.parametrize("by", ["pattern", "label", "inventory"])
def test_gpu_nodes_are_not_judged_against_cpu_nodes(by, tmp_path):
    fleet = Fleet(10, 200)
    gpus = fleet.nodes[:6] = [f"gpu{number}" for number in range(6)]
    fleet.cube[fleet.at(gpus, FANS)] += 8000
    assert {node for event in fleet.events() for node in event.entities} == set(gpus)
    (tmp_path / "nodes.csv").write_text("Node;Kind\n" + "".join(f"{node};gpu\n" for node in gpus), "utf-16")
    fleet.labels = {node: {"kind": "gpu"} for node in gpus} if by == "label" else {}
    settings = {
        "pattern": {"group": [{"name": "gpu", "match": "gpu*"}]},
        "label": {"group_by": "kind"},
        "inventory": {"group_by": "kind", "inventory": tmp_path / "nodes.csv"},
    }[by]
    assert fleet.events(**settings) == []
    assert {plot.group for plot in fleet.outcomes(**settings)[-1].frame.plots} == {"gpu", "other"}


@pytest.mark.slow
def test_persist_for_outwaits_a_brief_fault():
    fleet = Fleet()
    fleet.cube[fleet.at(NODE, "cpu1_temp", 20, 25)] += 15
    assert (len(fleet.events()), len(fleet.events(persist_for="30m"))) == (2, 0)


@pytest.mark.slow
def test_heat_that_follows_a_job_over_many_steps_is_no_fault():
    fleet = Fleet(120, 160)
    cpus = fleet.at(None, ["cpu1_temp", "cpu2_temp"])
    lagged = fleet.cube[cpus]
    for step in range(1, len(lagged)):
        lagged[step] = 0.75 * lagged[step - 1] + 0.25 * lagged[step]
    fleet.cube[cpus] = lagged.round()
    assert fleet.events() == []


@pytest.mark.slow
def test_the_ways_of_a_large_fleet_give_the_same_results(monkeypatch):
    def results():
        return [(o.events, o.frame.plots, o.frame.extras, o.frame.cells().tobytes()) for o in ill_fleet().outcomes()]

    baseline = results()
    monkeypatch.setattr("oddwatch.fleet.peers.group._TWO_THREADS", 1)
    monkeypatch.setattr("oddwatch_scoring.robust._SELECT_FROM", 1)
    assert results() == baseline
    assert any(events for events, *_ in baseline)
