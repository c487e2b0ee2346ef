"""These tests cover the groups of a live feed: overdue and badly late flights, busiest airports, and times."""

import pytest

from tests.rig.daemon import FLIGHTS
from tests.rig.flights import at, update
from tests.rig.programs import eventually


@pytest.fixture
def groups(serve):
    """Return a function that asks for groups at 13:00. SK is busiest at OSL, and DY at BGO, where it has stopped."""
    left = [update(9 + n / 10, 12, "departed", n, "OSL", delay=10 * n, dest="TOS") for n in range(6)]
    left += [update(10, 12, "cancelled", 7, "OSL", dest="TOS")]
    left += [update(10, 12, "departed", 8, "OSL", delay=0, carrier="DY", dest="TOS")]
    left += [update(10, 12, "departed", 9, "BGO", delay=0, dest="OSL")]
    waiting = [update(due, 13, "scheduled", 20, "BGO", delay=5, carrier="DY", dest="LYR") for due in (11, 12, 12.9, 14)]
    live = serve(FLIGHTS)
    live.ingest([*left, *waiting], "flights").raise_for_status()

    def ask(**query):
        return {tuple(group["key"]): group for group in live.get("streams/flights/records/aggregate", **query)}

    ask.live = live
    eventually(lambda: live.get("streams/flights/present")["overdue"] == 2 and len(ask(by="origin")) == 2)
    return ask


def test_overdue_flights_are_counted_apart_and_only_on_request(groups):
    plain, routes = groups(by=["origin", "dest"]), groups(by=["origin", "dest"], overdue=True)
    stopped = routes.pop(("BGO", "LYR"))
    assert [stopped[key] for key in ("count", "measure", "overdue", "overdue_minutes")] == [0, None, 2, 90]
    assert routes == {key: group | {"overdue": 0, "overdue_minutes": None} for key, group in plain.items()}
    assert [plain["OSL", "TOS"][key] for key in ("count", "late", "bad", "failed")] == [8, 4, 1, 1]
    assert "LYR" in groups.live.get("streams/flights/records/about", overdue=True)["places"]

    # An overdue flight is binned and filtered by its wait, and not by its estimate.
    by_wait = groups(by="delay:60", where="origin:BGO", overdue=True)
    assert {key: group["overdue"] for key, group in by_wait.items()} == {(0,): 0, (60,): 1, (120,): 1}
    assert groups(where="delay:100..", overdue=True)[()]["overdue"] == 1
    assert groups(first="2024-03-05", overdue=True) == {}
    assert [groups(start=at(10), end=at(11), overdue=True)[()][key] for key in ("count", "overdue")] == [3, 1]


def test_the_busiest_airports_are_the_chosen_carriers_with_its_overdue_flights(groups):
    assert [*groups(by="origin", top=1, overdue=True)] == [("OSL",)]
    assert [*groups(by="origin", top=1, where="carrier:DY", overdue=True)] == [("BGO",)]
