"""Every alert can end, and names that come and go raise none."""

import pytest

from oddwatch.pipeline.inputs import Lost, Stall
from tests.rig.bad_days import NODES, Days, readings

HOT = ["compute-1-3"]
OTHERS = [node for node in NODES if node not in HOT]
NO_CPU = ["inlet_temp", "fan1_rpm"]


def scrape(nodes):
    return [{"type": "scrape", "targets": {node: f"http://{node}:9100" for node in nodes}}]


def with_an_alert(**settings):
    days = Days(**settings).live(range(10)).live(range(10, 14), hot=HOT)
    days.send(readings(14, hot=HOT))
    assert [event.entities for event in days.firing] == [HOT]
    return days


@pytest.mark.parametrize(
    "change",
    [
        {"rules": {"exclude": ["cpu1*"]}},
        {"rules": {"include": ["fan*", "inlet*"]}},
        {"sensors": NO_CPU},
        {"detectors": ["silent"]},
    ],
    ids=["excluded", "not included", "not chosen", "detector"],
)
def test_an_alert_ends_at_once_when_the_config_stops_watching_for_it(change):
    days = with_an_alert()
    days.restart(**change)
    assert "no longer watched" in days.pages[-1].summary
    assert days.live(range(15, 30), sensors=NO_CPU).firing == []
    assert len(days.pages) == 2


@pytest.mark.parametrize(
    "change",
    [
        {"group": [{"name": "alone", "match": HOT[0]}]},
        {"group_by": "rack"},
        {"sensor": {"cpu1_temp": {"role": "counter"}}},
        {"default_limits": False},
        {"name_pattern": "(?P<rack>.*)"},
    ],
    ids=["a group of one", "regrouped", "another role", "no limits", "other racks"],
)
@pytest.mark.slow
def test_an_alert_whose_node_or_sensor_is_moved_ends_when_the_node_recovers(change):
    days = with_an_alert()
    days.restart(**change)
    assert days.live(range(15, 100)).firing == []


def test_an_alert_whose_sensor_no_node_reports_any_more_expires():
    days = with_an_alert().live(range(15, 60), sensors=NO_CPU)
    assert len(days.firing) == 1
    assert days.live(range(60, 80), sensors=NO_CPU).firing == []
    assert "can no longer be judged" in days.pages[-1].summary


@pytest.mark.slow
def test_the_alert_of_a_node_that_falls_silent_does_not_expire():
    days = with_an_alert().live(range(15, 100), nodes=OTHERS)
    assert sorted(event.kind for event in days.firing) == ["limit", "silent"]


@pytest.mark.parametrize("silent_for", [0, 20])
def test_a_node_that_is_taken_out_of_the_targets_is_removed(silent_for):
    days = with_an_alert(collector=scrape(NODES)).live(range(15, 15 + silent_for), nodes=OTHERS)
    days.restart(collector=scrape(OTHERS))
    assert days.firing == []
    assert days.live(range(15 + silent_for, 60), nodes=OTHERS).firing == []


def test_a_dead_node_that_is_taken_out_of_the_inventory_is_removed(tmp_path):
    inventory = tmp_path / "nodes.csv"
    inventory.write_text("node,rack\n" + "".join(f"{node},1\n" for node in NODES))
    days = with_an_alert(inventory=inventory).live(range(15, 35), nodes=OTHERS)
    inventory.write_text("node,rack\n" + "".join(f"{node},1\n" for node in OTHERS[1:]))
    days.restart()
    assert (days.firing, days.pipeline.scorer.state.registry.entities.names) == ([], sorted(OTHERS))


def test_nodes_that_stop_with_a_change_of_sources_page_once_and_are_removed():
    mqtt = {"type": "mqtt", "url": "mqtt://broker"}
    days = with_an_alert(collector=[mqtt | {"topics": ["a", "b"]}])
    days.restart(collector=[mqtt | {"topics": ["b"]}])
    assert "silent" in {event.kind for event in days.live(range(15, 35), nodes=NODES[10:]).firing}
    assert days.live(range(35, 60), nodes=NODES[10:]).firing == []


@pytest.mark.parametrize("life", [1, 4, 25])
@pytest.mark.slow
def test_names_that_come_and_go_raise_no_silent_alert_but_a_node_does(life):
    days = Days()
    for minute in range(90):
        jobs = [f"job{began}" for began in range(max(minute - life + 1, 0), minute + 1)]
        days.live([minute], nodes=[*(NODES if minute < 70 else OTHERS), *jobs])
    assert {entity for event in days.pages for entity in event.entities} <= {"job0", *HOT}
    assert HOT in [event.entities for event in days.firing]


@pytest.mark.slow
def test_names_that_come_and_go_are_forgotten():
    days = Days(step=600)
    for number in range(60):
        days.live([10 * number], nodes=[*NODES, f"job{number}", f"job{number + 1}"])
    assert len(days.pipeline.scorer.state.registry.entities) < len(NODES) + 25


def test_nodes_that_join_late_can_raise_a_silent_alert():
    days = Days()
    for minute in range(40):
        days.live([minute], nodes=[node for node in NODES[: 5 + minute] if node != NODES[10] or minute < 25])
    assert [event.entities for event in days.firing] == [[NODES[10]]]


@pytest.mark.parametrize(("lost", "minutes", "pages"), [(3, 10, 1), (600, 2, 0), (0, 10, 0)])
def test_a_loss_pages_if_it_lasts(lost, minutes, pages):
    days = Days().live(range(5))
    for minute in range(5, 5 + minutes):
        days.apply(Lost(0, {"over_limit": lost}))
        days.live([minute])
    assert [("max_entities" in event.summary, event.entities) for event in days.firing] == [(True, [])] * pages
    assert days.live(range(5 + minutes, 40)).firing == []


def test_a_stall_says_what_is_being_lost():
    days = Days().live(range(5))
    days.apply(Lost(0, {"no_entity": 600}))
    days.apply(Stall(0, 200))
    assert "no entity: 600" in days.pages[0].summary


def test_a_lone_newcomer_that_soon_leaves_raises_no_silent_alert():
    assert Days().live(range(5)).live(range(5, 8), nodes=[*NODES, "job"]).live(range(8, 25)).pages == []
