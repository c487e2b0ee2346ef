"""Steps, history and alerts follow a whole fleet whose clocks jump ahead or back."""

import pytest

from oddwatch_collectors.times import MINUTE_MS
from tests.rig.bad_days import NODES, Days, readings

HOT = ["compute-1-3"]
YEAR = 525_600


def rewinds(days):
    return [outcome.rewind.by // MINUTE_MS for outcome in days.outcomes if outcome.rewind]


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize(("ahead", "lasting"), [(15, 3), (15, 40), (60, 1), (YEAR, 5)])
def test_clocks_that_jump_ahead_and_come_back(ahead, lasting, restart):
    days, back = Days(persist_for=60).live(range(10)).live(range(10, 10 + lasting), ahead=ahead), 10 + lasting
    if restart:
        days.restart()
    days.live(range(back, back + 4), hot=HOT)
    assert [minute for minute, _ in days.steps[-4:]] == list(range(back, back + 4))
    assert ([event.entities for event in days.firing], rewinds(days), days.late) == ([HOT], [ahead], 0)


def test_clocks_that_come_back_one_sender_at_a_time():
    days = Days().live(range(10)).live(range(10, 13), ahead=15)
    for minute in range(13, 17):
        days.wait(minute)
        for node in NODES:
            days.send(readings(minute, [node], hot=HOT))
    days.wait(17)
    assert days.steps[-3:] == [(14, 60), (15, 60), (16, 60)]
    assert [event.entities for event in days.pages] == [HOT]


def test_clocks_that_were_ahead_from_the_start():
    days = Days().live(range(10), ahead=120).live(range(10, 13), hot=HOT)
    assert (rewinds(days), [event.entities for event in days.firing]) == ([120], [HOT])


@pytest.mark.parametrize("behind", [60, 20 * YEAR])
@pytest.mark.slow
def test_clocks_that_are_set_back_are_followed_and_history_stays(behind):
    days = Days().live(range(70)).live(range(70, 75), ahead=-behind, hot=HOT)
    assert (rewinds(days), [event.entities for event in days.firing]) == ([0], [HOT])
    assert days.live(range(75, 115)).steps[-1] == (114, 60)
    assert days.firing == []


def test_a_jump_in_a_recording_that_is_sent_at_full_speed():
    days = Days()
    days.now = 5000
    for minute in range(20):
        days.send(readings(minute, ahead=15 * (6 <= minute < 9), hot=HOT * (minute >= 10)))
    assert (rewinds(days), days.steps[-1][0], [event.entities for event in days.firing]) == ([15], 18, [HOT])


@pytest.mark.parametrize("again", [range(20, 30), range(10, 20)], ids=["repeats", "the backlog of an outage"])
def test_old_readings_that_come_quickly_turn_no_clock_back(again):
    days = Days().live([*range(10), *range(20, 30)])
    for minute in again:
        days.send(readings(minute))
    assert (rewinds(days), days.late, days.live([30]).steps[-2:]) == ([], 600, [(29, 60), (30, 60)])


def test_a_jump_of_days_makes_no_fault_the_baseline():
    days = Days(default_limits=False).live(range(30)).live(range(30, 60), hot=HOT)
    days.live(range(60, 63), hot=HOT, ahead=YEAR)
    assert [event.state for event in days.pages] == ["firing"]


def test_a_whole_site_that_is_set_back_by_years_moves_no_history():
    days = Days().live([*range(10), *range(60, 100)])
    days.now = -YEAR
    for minute in range(4):
        days.send(readings(100 + minute, ahead=-YEAR), 60)
    assert rewinds(days) == [0]
