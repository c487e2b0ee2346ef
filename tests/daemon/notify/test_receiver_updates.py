"""These tests check which findings cause a notification, and to which receivers."""

import re

import pytest

from oddwatch.model.errors import TransientError
from oddwatch.model.phrases import quoted
from oddwatch.model.sensor import Sensor
from oddwatch.notify.firing_alert import Alert, UnseenFindings
from oddwatch.pipeline.inputs import Stall
from oddwatch_collectors.times import parse_time
from tests.daemon.notify.test_delivery import notification as made_up
from tests.rig.bad_days import Days
from tests.rig.paging import Paging, notifier, racks

FAULTY, NEXT = "compute-1-3", "compute-1-4"
STOPPED, AT_104 = {FAULTY: {"fan2_rpm": 0}}, {FAULTY: {"cpu1_temp": 104}}
FLEET = racks(4, 25)


def rack(number):
    return [node for node in FLEET if node.startswith(f"compute-{number}-")]


def room(degrees, nodes=FLEET):
    return {node: {"inlet_temp": degrees} for node in nodes}


@pytest.fixture
def paging(tmp_path):
    return lambda nodes=None, **routes: Paging(tmp_path, nodes, {"all": notifier(), **routes}).run(12)


def brief(events):
    return [(event.state, event.rules) for event in events]


def test_a_second_fault_is_sent_and_a_second_rules_view_of_it_is_not(paging):
    site = paging(limits=notifier(kinds=["limit"]), heat=notifier(rules=["hot_part"])).run(4, STOPPED).run(8, AT_104)
    assert brief(site.sent()) == [("firing", ["stopped_fan"]), ("firing", ["limit", "stopped_fan"])]
    assert [event.record() for event in site.events] == [event.record() for event in site.sent()]
    assert site.alerts[0].event.rules == ["limit", "hot_part", "stopped_fan"]
    assert [(event.kind, event.sensors) for event in site.sent("limits")] == [("limit", ["cpu1_temp"])]
    assert brief(site.sent("heat")) == [("firing", ["hot_part"])]


@pytest.mark.parametrize(
    ("first", "second", "words"),
    [
        ({"fan2_rpm": 0}, {"cpu2_temp": 68}, "cpu2_temp reads"),
        ({"cpu1_temp": 104}, {"cpu2_temp": 103}, "cpu2_temp reads"),
        ({"cpu1_temp": 85}, {"cpu1_temp": 97}, "against a warning limit"),
        ({"cpu1_temp": 104}, {"fan1_rpm": 0}, "fan1_rpm has stopped"),
        ({"cpu1_temp": -128}, {"fan1_rpm": -5}, "fan1_rpm"),
    ],
)
def test_another_part_or_a_passed_limit_is_sent_and_the_summary_says_it(paging, first, second, words):
    site = paging().run(6, {FAULTY: first})
    sent_before = len(site.sent())
    (notification,) = site.run(8, {FAULTY: second}).sent()[sent_before:]
    assert words in notification.summary


def test_a_fault_that_ends_and_returns_within_an_incident_is_sent_again(paging):
    site = paging().run(4, STOPPED).run(4, AT_104).run(12, {FAULTY: {"cpu1_temp": 55}})
    assert (len(site.sent()), "cpu1_temp" in site.alerts[0].event.summary) == (2, False)
    assert "limit" in site.run(1, AT_104).sent()[2].rules


def test_a_receiver_gets_the_end_of_its_own_findings_and_is_not_told_that_the_node_is_well(paging):
    site = paging(limits=notifier(kinds=["limit"])).run(4, STOPPED).run(4, AT_104).run(12, {FAULTY: {"cpu1_temp": 55}})
    _, ended = site.sent("limits")
    assert (ended.outcome, ended.sensors) == ("recovered", ["cpu1_temp"])
    assert ended.summary.startswith(f"{FAULTY}: cpu1_temp is back to normal")
    assert [event.state for event in site.heal(8).sent("limits")] == ["firing", "resolved"]


def test_a_silence_mutes_only_the_findings_that_it_matches(paging):
    site = paging()
    silence = site.silence("rule=stopped_fan")
    assert site.run(4, STOPPED).alerts[0].status()["silenced_by"] == [silence.id]
    (notification,) = site.run(1, AT_104).sent()
    assert (notification.sensors, site.alerts[0].status()["silenced_by"]) == (["cpu1_temp"], [])
    site.router.remove_silence(silence.id)
    assert "fan2_rpm has stopped" in site.sent()[1].summary


def test_an_acknowledgement_covers_only_what_was_seen(paging):
    site = paging().run(4, STOPPED)
    (alert,) = site.alerts
    seen = parse_time(alert.event.time)
    site.router.acknowledge(alert.event.id, "ann", "on my way", seen)
    assert site.run(1, AT_104).alerts[0].status()["acknowledged"] is None
    assert "limit" in site.sent()[1].rules
    with pytest.raises(UnseenFindings):
        site.router.acknowledge(alert.event.id, "ann", "", seen)


def test_an_acceptance_that_a_step_overtakes_leaves_the_new_fault_firing(paging):
    site = paging().run(4, STOPPED)
    seen = site.alerts[0].event.time
    site.accept(site.run(4, {FAULTY: {"cpu1_temp": 80}}).alerts[0], seen)
    assert site.run(24).alerts[0].event.rules == ["hot_part"]


def test_accepting_a_fan_does_not_take_heat_that_is_still_pending_as_normal(paging):
    site = paging().run(4, {FAULTY: {"fan2_rpm": 6000}}).run(1, {FAULTY: {"cpu1_temp": 64}})
    assert site.alerts[0].event.sensors == ["fan2_rpm"]
    site.accept(site.alerts[0])
    assert [alert.event.sensors for alert in site.run(12).alerts] == [["cpu1_temp"]]


@pytest.mark.slow
@pytest.mark.parametrize(
    "faults",
    [
        STOPPED,
        {FAULTY: {"inlet_temp": 27}},
        {FAULTY: {"cpu1_temp": 75}},
        {FAULTY: None},
        dict.fromkeys(rack(1)),
        room(27),
    ],
    ids=["stopped fan", "only a change", "hot part", "silent", "outage", "shift"],
)
def test_an_acceptance_can_be_undone(paging, faults):
    site = paging(FLEET).run(6, faults)
    (alert,) = site.alerts
    decision = site.accept(alert)
    assert (site.run(24).alerts, site.sent()[-1].outcome) == ([], "accepted")
    (again,) = site.restart().undo(decision).run(8).alerts
    assert (again.event.rules, again.event.nodes) == (alert.event.rules, alert.event.nodes)


def test_a_repair_that_is_undone_opens_its_incident_again(paging):
    site = paging().run(4, STOPPED)
    site.undo(site.accept(site.alerts[0], repaired=True))
    assert len({(event.id, event.started) for event in site.sent()}) == 1
    assert [event.outcome for event in site.heal(8).sent()] == [None, "repaired", None, "recovered"]


def test_each_outage_and_a_stall_are_incidents_of_their_own_and_know_their_nodes(paging):
    site = paging(FLEET).run(8, dict.fromkeys(rack(1))).run(8, dict.fromkeys(rack(2) + rack(3)))
    site.apply(Stall(0, 900))
    first, second, stall = site.sent()
    assert [sorted(set(event.racks.values())) for event in site.sent()] == [["1"], ["2", "3"], []]
    assert (sorted(first.nodes), first.entities) == (sorted(rack(1)), [])
    assert "In all, 75 of 100 are out" in second.summary
    assert len({(event.id, str(event.labels)) for event in (first, second, stall)}) == 3
    ended = site.heal(3, *rack(1)).sent()[3:]
    assert {event.id: event.outcome for event in ended} == {first.id: "recovered", stall.id: "recovered"}


def test_an_outage_pages_for_the_nodes_that_no_silence_covers(paging):
    site = paging(FLEET)
    site.silence("rack=1")
    assert site.run(1, dict.fromkeys(rack(1))).run(1).sent() == []
    (notification,) = site.run(4, {"compute-2-1": None}).sent()
    assert notification.nodes == ["compute-2-1"]


def test_a_second_rack_that_warms_is_sent_and_a_silence_covers_a_rack_by_its_nodes(paging):
    site = paging(FLEET)
    site.silence("entity=compute-1-*")
    assert site.run(6, room(27, rack(1))).sent() == []
    assert [event.labels["rack"] for event in site.run(6, room(27, rack(2)[:15])).sent()] == ["2"]


def test_a_storm_is_one_page_and_a_limit_that_is_passed_in_it_is_one_more(paging):
    site = paging(FLEET, limits=notifier(kinds=["limit"])).run(6, room(31))
    assert brief(site.sent()) == [("firing", ["fleet_shift"])]
    for nodes in rack(1), FLEET, FLEET:
        site.run(3, room(37, nodes)).run(1, room(31))
    assert brief(site.sent()[1:]) == [("firing", ["fleet_shift", "limit"])]
    assert "against a warning limit" in site.sent()[1].summary
    assert brief(site.sent("limits")) == [("firing", ["limit"])]


def test_a_shift_that_is_silenced_explains_nothing(paging):
    site = paging(FLEET)
    site.silence("kind=fleet_shift")
    (notification,) = site.run(5, room(27) | {FAULTY: {"inlet_temp": 33}}).sent()
    assert (notification.entities, notification.rules) == ([FAULTY], ["warm_inlet"])


@pytest.mark.parametrize(
    ("other", "incidents"), [({"fan2_rpm": 0}, 1), ({"fan1_rpm": 0}, 2), ({"cpu1_temp": 104}, 2)], ids=str
)
def test_neighbours_that_begin_together_are_one_incident_only_if_they_may_share_a_cause(paging, other, incidents):
    assert len(paging().run(6, STOPPED | {NEXT: other}).alerts) == incidents


def test_a_hot_cpu_does_not_join_a_crowd_of_warm_inlets_elsewhere(paging):
    site = paging(FLEET).run(6, room(43, rack(2)[:5]) | AT_104)
    assert sorted(len(alert.event.entities) for alert in site.alerts) == [1, 5]


def test_alertmanager_gets_new_labels_for_a_new_fault_and_every_alert_there_ends(paging):
    site = paging(manager=notifier("alertmanager")).run(4, STOPPED).run(4, AT_104).restart()
    first, added = site.router.last_sent("manager")
    assert (first.kind, "finding" in first.labels) == ("degraded", False)
    assert (added.kind, added.labels["finding"]) == ("limit", "limit cpu1")
    states = {str(event.labels): event.state for event in site.heal(12).sent("manager")}
    assert list(states.values()) == ["resolved", "resolved"]


def test_the_findings_of_an_earlier_releases_alert_are_derived_once_for_each_event():
    alert = Alert(made_up("a").event)
    assert alert.findings is alert.findings
    alert.event = made_up("a", ["a", "b"]).event
    assert [finding.entity for finding in alert.paging] == ["a", "b"]
    assert Alert.decode(alert.encode(), None) == alert


def test_a_change_that_cannot_be_stored_is_refused_and_not_made(paging):
    site = paging().run(4, STOPPED)
    silence, (alert,) = site.silence("rack=9"), site.alerts
    site.state.database._writer.execute("PRAGMA query_only = ON")
    for change in (
        lambda: site.silence("rack=1"),
        lambda: site.router.remove_silence(silence.id),
        lambda: site.router.acknowledge(alert.event.id, "ann", ""),
    ):
        with pytest.raises(TransientError, match="was not made"):
            change()
    assert (site.router.silences(), site.alerts[0].status()["acknowledged"]) == ([silence], None)
    assert "limit" in site.run(1, AT_104).sent()[-1].rules


def test_a_sentence_quotes_the_last_reading_and_not_the_mean_of_its_interval():
    days = (
        Days(detectors=["degraded"], sensors=["cpu1_temp", "fan1_rpm"])
        .live(range(42))
        .live(range(42, 70), hot=[FAULTY])
    )
    figures = [float(found) for found in re.findall(r"cpu1_temp reads (\d+)", days.pages[0].summary)]
    assert figures == [pytest.approx(101, abs=3)]
    sensor = Sensor("cpu1_temp", "temperature", "°C", "temperature")
    assert quoted([sensor], 85, 103, 66) == ("cpu1_temp reads 103 °C", 103)
    assert quoted([sensor], 85, 66, 66) == ("cpu1_temp has read a mean of 85 °C in the last minutes", 85)
