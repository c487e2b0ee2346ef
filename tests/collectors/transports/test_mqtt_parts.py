"""These tests check topic filters and the dating of a backlog, without a broker."""

from hypothesis import given
from hypothesis import strategies as st
from paho.mqtt.client import topic_matches_sub

from oddwatch_collectors.times import MINUTE_MS
from oddwatch_collectors.transports.mqtt.backlog_times import BacklogTimes, Pace
from oddwatch_collectors.transports.mqtt.topic_filters import TopicFilters, filters_matching


def levels(*words):
    return st.lists(st.sampled_from(words), min_size=1, max_size=4).map("/".join)


@given(levels("a", "$SYS", "", "a.").filter(bool), levels("a", "$SYS/a", "", "+"), st.sampled_from(["", "/#", "#"]))
def test_filters_match_as_pahos_do(topic, head, tail):
    text = "#" if tail == "#" or not head else head + tail
    assert bool(TopicFilters([text])[topic]) == topic_matches_sub(text, topic) == (text in filters_matching(topic))
    assert all(topic_matches_sub(guess, topic) for guess in filters_matching(topic))


def test_a_backlog_in_hand_is_spread_evenly_with_each_round_together():
    times = list(BacklogTimes(Pace(0), 10).spread(list("abc" * 4), 20 * MINUTE_MS, whole=True))
    assert times == [minute * MINUTE_MS for minute in (5, 10, 15, 20) for _ in "abc"]


def test_a_backlog_seen_a_window_at_a_time_keeps_the_pace_from_before():
    estimator, topics = BacklogTimes(Pace(0), 10), [str(node) for node in range(50)]
    for minute in range(1, 6):
        estimator.observe(topics, minute * MINUTE_MS)
    estimator.interrupt()
    backlog = topics * 12
    parts = (estimator.spread(backlog[at : at + 20], 15 * MINUTE_MS, whole=False) for at in range(0, len(backlog), 20))
    times = [time for part in parts for time in part]
    assert times[:450] == [minute * MINUTE_MS for minute in range(6, 15) for _ in topics]
    assert times[-50:] == [None] * 50
