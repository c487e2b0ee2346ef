"""These tests cover the routes for incidents: their list, their evidence, what people do about them, and `health`."""

import pytest

from oddwatch.alerts.silences import node_list
from oddwatch_collectors.hostlist import NodeSet
from oddwatch_collectors.times import format_time, now_ms
from tests.rig.daemon import FLEET, oddwatch, webhook
from tests.rig.fleet import Fleet, ill_fleet
from tests.rig.in_process import InProcess
from tests.rig.ports import free_port
from tests.rig.programs import eventually

PAST, HOT, AGAIN = "compute-1-5", "compute-1-20", "compute-1-12"


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    """Yield a daemon that has seen two fans of a node stop and recover, another stay stopped, and a CPU stay hot.

    The tests share this daemon, so they only read from it.
    """
    fleet = Fleet(60, 24)
    for node, fan, start, stop in ((PAST, 2, 4, 8), (PAST, 3, 20, 24), (AGAIN, 2, 30, None)):
        fleet.cube[fleet.at(node, f"fan{fan}_rpm", start, stop)] = 0
    fleet.cube[fleet.at(HOT, "cpu1_temp", 50)] += 20
    with InProcess(tmp_path_factory.mktemp("night"), FLEET + 'stall_after = "1h"\n') as live:
        live.feed(fleet.rows())
        live.times = list(map(format_time, fleet.times))
        yield live


def listed(live, **query):
    return [(row["entities"], row["state"]) for row in live.get("incidents", **query)["incidents"]]


def test_each_incident_is_one_row_the_newest_first(night):
    reply, events = night.get("incidents"), night.get("alerts/events")
    assert listed(night) == [([HOT], "firing"), ([AGAIN], "firing"), ([PAST], "resolved"), ([PAST], "resolved")]
    assert (reply["total"], reply["next"]) == (4, None)
    for row in reply["incidents"]:
        own = [event for event in events if event["id"] == row["id"]]
        assert row.items() >= own[-1].items()
        assert (row["started"], row["ended"]) == (
            own[0]["time"],
            own[-1]["time"] if row["entities"] == [PAST] else None,
        )
    assert "fan2_rpm has stopped" in reply["incidents"][-1]["cause"]


def test_a_fault_that_returns_is_one_row_with_one_timeline(tmp_path):
    fleet = Fleet(26, 24)
    for start, stop in ((4, 8), (20, None)):
        fleet.cube[fleet.at(PAST, "fan2_rpm", start, stop)] = 0
    with InProcess(tmp_path, FLEET + 'stall_after = "1h"\n') as live:
        live.feed(fleet.rows())
        (row,) = live.get("incidents")["incidents"]
        whole = live.get(f"incidents/{row['id']}")
    assert (row["state"], row["ended"], whole["evidence"][0]["active"]) == ("firing", None, True)
    assert [entry["type"] for entry in whole["timeline"]] == ["fired", "resolved", "fired"]


def test_filters_and_search(night):
    assert listed(night, entity=PAST) == listed(night, state="resolved") == [([PAST], "resolved")] * 2
    assert listed(night, start=night.times[9], end=night.times[10]) == [([PAST], "resolved")]
    assert listed(night, start=night.times[-1], severity="critical", q="FAN2 1-12") == [([AGAIN], "firing")]
    assert listed(night, kind="silent,limit") == listed(night, stream="other") == listed(night, q="%") == []
    for query in ({"kind": "hot"}, {"cursor": "x"}, {"start": "soon"}, {"start": "2030", "end": "2020"}):
        assert night.http.get("/api/v1/incidents", params=query).status_code == 400
    assert night.http.get("/api/v1/incidents/nothing").status_code == 404


def test_pages_hold_each_incident_once(night):
    first = night.get("incidents", limit=3)
    second = night.get("incidents", limit=3, cursor=first["next"])
    assert first["incidents"] + second["incidents"] == night.get("incidents")["incidents"]
    assert (first["total"], second["total"], second["next"]) == (4, 4, None)


def test_the_evidence_has_the_figures_that_the_alert_used(night):
    (row,) = night.get("incidents", entity=HOT)["incidents"]
    whole = night.get(f"incidents/{row['id']}")
    evidence = whole["evidence"][0]
    assert (evidence["entity"], evidence["sensors"][0], evidence["active"]) == (HOT, "cpu1_temp", True)
    assert f"reads {evidence['reading']:.0f} °C, where {evidence['expected']:.0f} °C is expected" in evidence["summary"]
    assert evidence["since"] <= evidence["time"] == row["peak"]["time"]
    assert "heatsink" in evidence["advice"] or "changed" in evidence["advice"]
    assert row["link"].endswith(f"&incident={row['id']}")
    assert "evidence" not in whole["events"][0]


def test_an_incident_is_exported_as_one_page(night):
    row = night.get("incidents", entity=HOT)["incidents"][0]
    reply = night.http.get(f"/api/v1/incidents/{row['id']}/report")
    assert "attachment" in reply.headers["content-disposition"]
    assert all(part in reply.text for part in (row["summary"], "<svg", f"{HOT}: cpu1_temp", "What to check"))
    assert not any(part in reply.text for part in ("<script", "src=", "://"))


@pytest.mark.parametrize(
    ("node", "status", "words"),
    [
        (PAST, 0, "is healthy"),
        (f"{AGAIN.upper()}.example.org", 1, "fan2_rpm has stopped"),
        ("nobody", 3, "no stream has heard of it"),
    ],
)
def test_health_serves_scripts(night, node, status, words):
    (line,) = oddwatch("health", node, "--url", night.url, status=status).stdout.splitlines()
    assert words in line


def test_health_tells_bad_input_from_no_answer():
    assert "cannot reach" in oddwatch("health", "n1", "--url", f"http://127.0.0.1:{free_port()}", status=3).stdout
    assert "--url" in oddwatch("health", "n1", "--url", "nonsense", status=2).stderr
    assert "NODE" in oddwatch("health", " ", status=2).stderr


def test_a_stream_that_has_stalled_vouches_for_no_node(serve):
    live = serve(FLEET + 'stall_after = "2s"\n')
    live.feed(Fleet(2, 24).rows())
    eventually(lambda: live.get("health", node=PAST)["state"] == "unknown")


def test_an_old_event_acknowledges_nothing_worse_and_a_repair_that_has_not_helped_pages_again(serve, receiver):
    live, fleet = serve(FLEET + webhook(receiver)), ill_fleet(24)
    fleet.cube[fleet.at("compute-1-6", "fan2_rpm", 10)] = 0
    rows = fleet.rows()
    live.feed(rows[:14])
    first, *_, last = live.get("alerts/events")
    route = f"/api/v1/alerts/{first['id']}/ack"
    assert [live.http.post(route, json={"seen": event["time"]}).status_code for event in (first, last)] == [409, 200]

    oddwatch("repaired", first["id"], "--comment", "new fan", "--url", live.url)
    (row,) = live.get("incidents", q="new fan")["incidents"]
    assert (row["state"], row["repaired"]["comment"]) == ("resolved", "new fan")
    assert "marked as repaired" in row["summary"]
    live.feed(rows[14:])
    assert [alert["id"] != first["id"] for alert in live.get("alerts")] == [True]


def test_the_timeline_has_who_did_what_and_acceptances_can_be_undone(daemon):
    live, rows = daemon(FLEET), ill_fleet(24).rows()
    live.feed(rows[:12])
    (alert,), url = live.get("alerts"), ("--url", live.url)
    own = f"/api/v1/alerts/{alert['id']}"
    for comment in ("on my way", ""):
        live.http.post(f"{own}/ack", json={"created_by": "ann", "comment": comment}).raise_for_status()
    silence = live.http.post(f"{own}/silence", json={"duration": "1h", "created_by": "bo"}).json()
    oddwatch("silence", "remove", silence["id"], *url)
    assert live.http.post(f"{own}/accept", json={"seen": "2001-01-01T00:00:00Z"}).status_code == 409
    remark = {"created_by": "cy", "comment": "the bay is empty", "seen": alert["time"]}
    live.http.post(f"{own}/accept", json=remark).raise_for_status()

    live.kill()
    (acceptance,) = live.start().get("acceptances")
    assert (acceptance["by"], acceptance["sensors"], acceptance["incident"]) == ("cy", ["fan2_rpm"], alert["id"])
    assert "the bay is empty" in oddwatch("acceptances", "list", *url).stdout
    oddwatch("acceptances", "undo", acceptance["id"], "--comment", "a slip", *url)
    live.feed(rows[12:])
    assert (live.get("acceptances"), [one["entities"] for one in live.get("alerts")]) == ([], [["compute-1-5"]])
    assert live.http.delete(f"/api/v1/acceptances/{acceptance['id']}").status_code == 404

    whole = live.get(f"incidents/{alert['id']}")
    acts = [(entry["type"], entry["comment"]) for entry in whole["timeline"]]
    assert acts == [
        ("fired", ""),
        ("acknowledged", "on my way"),
        ("silenced", ""),
        ("unsilenced", ""),
        ("accepted", "the bay is empty"),
        ("resolved", ""),
        ("undone", "a slip"),
    ]
    times = [entry["time"] for entry in whole["timeline"]]
    assert (whole["outcome"], whole["decided"]["by"], times) == ("accepted", "cy", sorted(times))
    assert "accepted by cy" in live.http.get(f"/api/v1/incidents/{alert['id']}/report").text


def test_a_reading_that_gets_worse_moves_the_peak_and_is_quoted_as_it_was_read(serve):
    live, fleet = serve(FLEET + "default_limits = false\n"), Fleet(30, 24)
    for start, degrees in ((10, 100), (16, 108), (18, 101)):
        fleet.cube[fleet.at(HOT, "cpu1_temp", start)] = degrees
    live.feed(fleet.rows())
    (row,) = live.get("incidents", entity=HOT)["incidents"]
    whole, (alert,) = live.get(f"incidents/{row['id']}"), live.get("alerts")
    assert all("reads 108 °C" in text for text in (row["cause"], alert["summary"], whole["evidence"][0]["summary"]))
    assert (row["peak"]["time"], len(whole["events"])) == (format_time(fleet.times[16]), 1)
    assert (row["present"]["reading"], row["present"]["time"]) == (101, format_time(fleet.times[-1]))
    assert "108 °C" in live.get("streams/cluster/health")["nodes"][0]["reason"]


def test_an_incident_takes_one_silence_and_a_list_or_rack_can_be_planned(serve):
    live, fleet = serve(FLEET), ill_fleet()
    fleet.cube[fleet.at("compute-1-6", "fan2_rpm", 8)] = 0
    live.feed(fleet.rows())
    (alert,) = live.get("alerts")
    silence = live.http.post(f"/api/v1/alerts/{alert['id']}/silence", json={"duration": "1h"}).json()
    assert silence["covers"] == "All alerts of the stream cluster, on compute-1-5, compute-1-6."
    assert live.get("silences") == [silence]
    assert live.get("incidents")["incidents"][0]["silenced_by"] == [silence["id"]]

    def preview(name, value):
        plan = {
            "matchers": [{"name": name, "value": value}],
            "starts_at": format_time(now_ms() + 10**7),
            "duration": 60,
        }
        return live.http.post("/api/v1/silences/preview", json=plan)

    replies = [preview(*one).json() for one in (("entity", "compute-1-[4-10]"), ("entity", "*-1-2?"), ("rack", "1"))]
    assert [(reply["nodes"], reply["alerts"]) for reply in replies] == [(7, 1), (5, 0), (24, 1)]
    assert preview("entity", "n[1-99999]").status_code == 400
    assert [(one["id"], one["whole"]) for one in silence["alerts"]] == [(alert["id"], True)]
    assert "compute-1-55" in preview("entity", "compute-1-5,compute-1-55").json()["warnings"][0]
    assert "No known rule" in oddwatch("silence", "add", "rule=hot", "--url", live.url).stderr


@pytest.mark.parametrize(
    ("value", "named", "others"),
    [
        ("n[10-20]", ["n10", "n20"], ["n1", "n2", "n21"]),
        ("n[01-03,7], g*", ["n02", "n7", "g5"], ["n2", "n0"]),
        ("n[12]", ["n1", "n2"], ["n12"]),
        ("r[1-2]n[08-10]*", ["r2n09", "r1n10-bmc"], ["r3n09"]),
        (node_list(["a,b", "c[10-12]", "d*"]), ["a,b", "c[10-12]", "d*"], ["a", "c11", "dd"]),
    ],
)
def test_a_silence_names_nodes_by_list_or_pattern(value, named, others):
    assert [node for node in named + others if node in NodeSet(value)] == named
