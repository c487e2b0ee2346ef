"""These tests check that finished records and a live board are judged alike, and that stored baselines are kept."""

import re

import numpy as np
import pytest

from oddwatch.config.records import RecordStream
from oddwatch.records.grades import FAILED, FINE, LATE, UNGRADED, Grader
from oddwatch.store.migrate.upgrades import SavedRecord, upgraded
from oddwatch_collectors.records.batch import RecordBatch
from tests.rig.flights import FlightStream, as_events, timetable


def cancelling(every):
    """Return flights of which one in `every` is cancelled from hour 30 on, and none is late."""
    return timetable(
        40, per_hour=30, fate=lambda flight: "cancelled" if flight["due"] >= 30 and flight["flight"] % every == 0 else 1
    )


def first_summaries(flights, **settings):
    """Return the first summary, or None, for these flights when finished and as a feed."""
    updates = as_events(flights)
    finished = [
        fields | {"seen": None, "status": None, "cancelled": int(fields["status"] == "cancelled")}
        for fields in updates
        if fields["status"] != "scheduled"
    ]
    streams = (FlightStream(watch=["origin"], **settings).send(feed).finish() for feed in (finished, updates))
    return [stream.events[0].summary if stream.events else None for stream in streams]


def test_finished_and_live_flights_are_told_in_the_same_words():
    words = (
        r"OSL: of \d+ flights due in the (hour|\d h) to 2024-03-05 0[678]:\d\d UTC, \d+% were cancelled \(usually 0%\) "
        r"and 0% were 45 min late or more \(usually 0%\)\."
    )
    for summary in first_summaries(cancelling(2)):
        assert re.fullmatch(words, summary)


@pytest.mark.parametrize(("every", "margin", "is_told"), [(5, 1, True), (6, 1, False), (5, 1.2, False), (6, 0.8, True)])
def test_finished_and_live_flights_share_one_threshold_and_its_margin(every, margin, is_told):
    summaries = first_summaries(cancelling(every), rule=[{"name": "disruption", "margin": margin}])
    assert [summary is not None for summary in summaries] == [is_told] * 2


@pytest.mark.parametrize(("per_hour", "late_of_ten"), [(6, 7), (12, 5), (24, 4)])
def test_three_hours_of_many_late_flights_are_told_at_a_small_airport_too(per_hour, late_of_ten):
    def fate(flight):
        return 30 <= flight["due"] < 33 and flight["flight"] * late_of_ten % 10 < late_of_ten and 90

    assert None not in first_summaries(timetable(40, per_hour=per_hour, fate=fate))


@pytest.mark.parametrize(
    ("settings", "values", "late", "phrase"),
    [
        ({"bad_from": 48, "unit": "h"}, [47, 48], [48], "had hours of 48 h or more"),
        ({"bad_from": 3, "worse": "lower"}, [2, 3, 4], [2, 3], "had hours of 3 or less"),
        ({"bad_from": 0}, [0, 1], [1], "had hours of more than 0"),
        ({}, list(range(11)), [9, 10], "had hours of 9 or more"),
        ({}, [5] * 20 + [6], [6], "had hours of more than 5"),
    ],
)
def test_a_summary_says_what_the_grader_takes_for_late(settings, values, late, phrase):
    stream = RecordStream(name="s", numbers=["hours", "lost"], measure="hours", failed="lost", **settings)
    rows = np.zeros(len(values) + 2, stream.record_schema().dtype)
    rows["hours"], rows["lost"][-1] = [*values, np.nan, np.nan], 1
    grader = Grader(stream)
    expected = [LATE if value in late else FINE for value in values] + [UNGRADED, FAILED]
    assert (grader.grade(RecordBatch(rows, {})).tolist(), grader.late_phrase()) == (expected, phrase)


def test_a_detector_of_version_1_keeps_its_baselines_and_recent_steps():
    # The columns are all records, two of surprisal, the bad, the failed, two of the measure, a cause and a reason.
    totals = np.array([[100, 9, 9, 30, 10, 9, 9, 55, 7.0]])
    old = {"column": "origin", "entities": {"OSL": 0}, "usual": totals, "recent": [(4, np.array([0]), totals)]}
    new = upgraded(SavedRecord("watch", 1, old), 2)
    assert new["baselines"].fields["totals"].tolist() == [[100, 30, 10]]
    ((_, _, (recent,)),) = new["recent"]
    assert (recent[[FINE, LATE, FAILED]].tolist(), recent.sum(), recent[-2:].tolist()) == ([70, 20, 10], 162, [55, 7])
