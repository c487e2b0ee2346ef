"""Steps stay complete while senders catch up on a backlog, each at its own pace."""

import pytest

from oddwatch.runtime.stream.backlog import Backlog
from tests.rig.bad_days import LEVELS, NODES, Days, readings

WHOLE = len(NODES) * len(LEVELS)


def after_an_outage(minutes=10, **settings):
    days = Days(**settings).live(range(8))
    days.wait(8 + minutes)
    return days, range(8, 9 + minutes)


def backlog(minutes, *chosen):
    return [reading for minute in minutes for reading in readings(minute, *chosen)]


def is_whole(days, last):
    days.wait(days.now + 0.5)
    return (days.steps, days.late, days.pages) == ([(minute, WHOLE) for minute in range(last + 1)], 0, [])


@pytest.mark.parametrize("minutes", [1, 10, 60])
@pytest.mark.parametrize("apart", [0.1, 8])
def test_each_node_sends_its_own_backlog(minutes, apart):
    days, missed = after_an_outage(minutes)
    for node in NODES:
        days.send(backlog(missed, [node]), apart)
    assert is_whole(days, missed[-1])


def test_shards_that_split_a_nodes_sensors_send_a_step_at_a_time():
    days, missed = after_an_outage()
    for sensor in LEVELS:
        for minute in missed:
            days.send(readings(minute, NODES, [sensor]), 1)
    assert is_whole(days, missed[-1])


def test_one_node_with_a_sender_of_its_own_is_waited_for_also_across_a_restart():
    days, missed = after_an_outage()
    days.send(backlog(missed, NODES[1:]))
    days.restart()
    days.now += 2
    days.send([])
    days.send(backlog(missed, NODES[:1]), 15)
    assert is_whole(days, missed[-1])


def test_senders_that_always_flush_several_steps_at_once_in_turn():
    days = Days(grace=20).live(range(8))
    for minute in range(12, 40):
        days.wait(minute)
        for number, node in enumerate(NODES):
            if number % 4 == minute % 4:
                days.send(backlog(range(max(minute - 3, 8) if minute > 15 else 8, minute + 1), [node]), 2)
    assert (days.steps[:33], days.late) == ([(minute, WHOLE) for minute in range(33)], 0)


def test_a_node_that_does_not_return_holds_nothing_for_long_and_is_alerted_as_silent():
    days, missed = after_an_outage(15)
    days.send(backlog(missed, NODES[1:]))
    for _ in range(25):
        days.send(readings(missed[-1], NODES[1:2]), 1)
    assert days.steps[-1][0] == missed[-2]
    assert [(event.kind, event.entities) for event in days.pages] == [("silent", NODES[:1])]


def test_a_sender_that_crawls_is_waited_for_no_longer_than_the_bound():
    days, missed = after_an_outage(30, catch_up=60)
    days.send(backlog(missed, NODES[1:]))
    for minute in missed[:8]:
        days.send(readings(minute, NODES[:1]), 10)
    assert days.steps[-1][0] >= missed[-2]
    assert days.late == len(LEVELS)


def test_a_slowly_polled_sensor_is_not_waited_for_between_its_polls():
    days = Days()
    polled = {minute: list(LEVELS)[: 2 + (minute % 5 == 0)] for minute in range(30)}
    for minute in range(16):
        days.live([minute], sensors=polled[minute])
    days.wait(24)
    days.send([reading for minute in range(16, 25) for reading in readings(minute, NODES, polled[minute])])
    assert days.steps[-1][0] == 23


def test_an_old_recording_waits_for_no_one():
    days = Days()
    days.now = 5000
    for minute in range(20):
        days.send(readings(minute, NODES[: 20 if minute < 10 else 14]))
    assert days.steps[-1][0] == 18


@pytest.mark.parametrize(
    ("lags", "held"),
    [
        ([5, 3600, 3540, 3480], True),
        ([5, 3600, 3540, 30], False),
        ([5, 100_000, 99_940], True),
        ([100_000, 99_940], False),
        ([600] * 5, False),
    ],
    ids=["gaining", "caught up", "a long outage", "a recording", "slow clocks"],
)
def test_pages_are_held_only_while_a_stream_gains_on_the_present(lags, held):
    backlog = Backlog(5, 300)
    for second, lag in enumerate(lags):
        backlog.note(lag, 60, 1.5 * second)
    backlog.review(1.5 * second, busy=False)
    assert backlog.is_on == held
