"""This test checks that incidents of state format 2 gain a peak, an outcome and a timeline in the upgrade."""

import json

from oddwatch.store.database import Database
from oddwatch.store.state import incidents, timeline
from oddwatch.store.state.database import State
from oddwatch.store.state.schema import MIGRATIONS
from oddwatch_collectors.times import format_time


def event(incident, minute, severity, entities, summary, state="firing"):
    record = {"id": incident, "time": format_time(60_000 * minute), "state": state, "severity": severity}
    record |= {"kind": "degraded", "entities": entities, "sensors": [], "summary": summary}
    return "INSERT INTO events VALUES (NULL, 'c', ?, 0, ?)", (60_000 * minute, json.dumps(record))


def test_a_timeline_is_made_from_events_and_from_the_row_alone_where_they_have_gone(tmp_path):
    path = tmp_path / "state.db"
    first = Database(path, MIGRATIONS[:1], synchronous="OFF")
    first.write(
        [
            event("hot", 1, "warning", ["n1"], "n1 at 80"),
            event("hot", 2, "critical", ["n1", "n2"], "n1 at 103"),
            event("hot", 3, "warning", ["n2"], "n2 at 72"),
            event("hot", 4, "warning", ["n2"], "n2 was marked as repaired after 3 min.", "resolved"),
            event("pruned", 5, "warning", ["n3"], "n3 at 70"),
            event("pruned", 6, "warning", ["n3"], "n3 was accepted as normal after 60 s.", "resolved"),
        ]
    )
    first.close()
    second = Database(path, MIGRATIONS[:2], synchronous="OFF")
    repair = {"by": "ann", "comment": "new paste", "time": "2026-01-01T00:00:00Z"}
    second.write([incidents.mark_repaired("hot", repair), ("DELETE FROM events WHERE time >= ?", (300_000,))])
    second.close()

    database = State(path).database
    rows = {name: incidents.find(database, name) for name in ("hot", "pruned")}
    assert [(row["cause"], row["peak"]["entities"], row["outcome"]) for row in rows.values()] == [
        ("n1 at 103", ["n1", "n2"], "repaired"),
        ("n3 at 70", ["n3"], "accepted"),
    ]
    assert rows["hot"]["decided"] == repair | {"type": "repaired"}
    assert [[entry["type"] for entry in timeline.read(database, name, 100)[0]] for name in rows] == [
        ["fired", "changed", "changed", "repaired", "resolved"],
        ["fired", "accepted", "resolved"],
    ]
