"""These tests check that the routes of notes and QCATs count what they leave out, and overwrite only on request."""

import pytest

from tests.rig.daemon import FLIGHTS
from tests.rig.flights import at
from tests.rig.in_process import InProcess
from tests.rig.programs import eventually

STREAM = "streams/flights"


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    """Yield a daemon with 600 flights to 30 destinations, of which one was diverted."""
    flights = [
        {
            "time": at(n / 100),
            "origin": "OSL",
            "dest": f"D{n % 30:02}",
            "flight": n,
            "delay": n,
            "diverted": int(n == 7),
        }
        for n in range(600)
    ]
    with InProcess(tmp_path_factory.mktemp("notes") / "daemon", FLIGHTS) as running:
        running.ingest(flights, "flights").raise_for_status()
        eventually(lambda: running.get(f"{STREAM}/records/about")["count"] == 600)
        yield running


def test_a_preview_says_how_many_of_the_matching_records_it_ran_on(live):
    def preview(**query):
        reply = live.http.post(f"/api/v1/{STREAM}/qcats/preview", params=query, json={"vary": {"delay": 60}}).json()
        return reply["records"], reply["matching"], min(row["delay"] for row in reply["surprising"]) >= 500

    assert [preview(limit=100), preview(limit=2**53 - 1)[:2]] == [(100, 600, True), (600, 600)]


def test_distributions_count_the_rare_values_too(live):
    axes = {axis["name"]: axis for axis in live.get(f"{STREAM}/records/distributions")}
    assert (axes["dest"]["distinct"], sum(axes["dest"]["counts"]), axes["dest"]["others"]) == (30, 480, 120)
    assert axes["diverted"]["counts"] == [599, 1]


def test_a_taken_name_is_refused_unless_it_may_be_replaced(live):
    def save(width, **query):
        reply = live.http.put(f"/api/v1/{STREAM}/qcats/mine", params=query, json={"vary": {"delay": width}})
        return reply.status_code, live.get(f"{STREAM}/qcats")[-1]["spec"]["vary"]["delay"]

    assert [save(10, replace=False), save(20, replace=False), save(30)] == [(200, 10), (400, 10), (200, 30)]


def test_notes_of_one_moment_are_paged_without_loss_and_a_rare_tag_is_kept(live):
    texts = [f"snow {n}" for n in range(7)] + ["snow and fog"]
    notes = [{"time": at(1), "airport": "OSL", "text": text} for text in texts]
    live.http.post(f"/api/v1/{STREAM}/notes", json=notes).raise_for_status()
    pages = [live.get(f"{STREAM}/notes", limit=3, offset=offset) for offset in (0, 3, 6)]
    assert sorted(note["text"] for page in pages for note in page) == texts
    assert live.get(f"{STREAM}/notes/counts", place="ENGM") == {"notes": 8, "tagged": 8, "tags": 2}
    assert [live.get(f"{STREAM}/notes/counts", **query)["notes"] for query in ({"tag": "fog"}, {"place": "BGO"})] == [
        1,
        0,
    ]
    assert [tag["stem"] for tag in live.get(f"{STREAM}/tags", limit=1)] == ["snow"]
    assert [tag["stem"] for tag in live.get(f"{STREAM}/tags", limit=1, keep="fog")] == ["snow", "fog"]
