"""This module holds the one statistic by which disruptions are judged, in finished records and on a live board alike.

A record's surprisal is that of being at least as bad as it is known to be, among the records of its entity, such as an
airport or a carrier. A record that is not known to be bad has none. An entity is disrupted if, in one of the spans, at
least `min_bad` records are bad, and the mean surprisal is well above the baseline, both in bits and in standard errors.
So one odd record raises no alert, and an entity that is often disrupted needs more to stand out.

The statistic has blind spots. An entity with fewer than `min_bad` records in the longest span is never disrupted. A
delay just under `bad_from` does not count, and one of three hours counts as one of an hour.
"""

import numpy as np

from oddwatch.config.records import RecordStream
from oddwatch.model.ending import NOT_SHOWN_RECOVERED, Ending, not_recovered
from oddwatch.model.finding import WEAK_STRENGTH
from oddwatch.records.grades import FAILED, LATE, OVERDUE, UNKNOWN
from oddwatch_scoring.arrays import Floats, Ints, kernel

# The thresholds were tuned on the US flights of January and February 2008, both finished and replayed as a feed. The
# other values are judgements. Lower thresholds alert sooner, find milder disruptions, and alert on more calm days.
SPANS = (1, 2, 3, 6)
"""Records are judged over these spans, which are in steps for finished records and in hours on a live board.

A sudden storm shows in the shortest span alone, and a small airport's only over the longest.
"""
_MIN_EXCESS_BITS = 0.75
"""A disruption needs a mean surprisal this far above the baseline: about 30 more late records in 100, or 19 failed."""
_MIN_EXCESS_SIGMAS = 5.75
"""The excess must also be this many standard errors."""
_MAX_LATE_BITS, _MAX_OVERDUE_BITS, _MAX_FAILED_BITS = 2.5, 3.5, 4.0
"""A record's surprisal is capped, so that a few records at an airport that is never late do not make a disruption.

The cap is higher for an overdue flight than for a late one, since it will be later still, or be cancelled.
"""
_RECENT_SPAN = SPANS.index(2) - len(SPANS)
_MIN_RECENT_BAD_RECORDS = 2
"""With fewer bad records than this in the span of two steps, the trouble is over, and starts no alert."""
_CRITICAL_FAILED_FRACTION = 0.5
_CRITICAL_MIN_BAD_MULTIPLE = 5
"""A disruption is critical if that fraction failed, of at least this many times `min_bad` records: 40 by default."""
_UNRECOVERED_BAD_FRACTION = 0.5
"""An entity has not recovered while this fraction of its recent records is bad."""


@kernel
def strengths(counts: Floats, expected: Floats, evidence: Floats, min_bad: int) -> tuple[Floats, Ints]:
    """Return each entity's greatest strength, and the span that has it. A strength of 1 just meets every threshold.

    `counts` has the records by entity, span and grade, and each span includes the spans before it. `expected` has each
    entity's usual fractions of late and of failed records, and `evidence` multiplies its thresholds.
    """
    found, best = np.zeros(len(counts)), np.zeros(len(counts), np.int64)
    for entity in range(len(counts)):
        if _bad(counts[entity, -1]) < WEAK_STRENGTH * min_bad * evidence[entity]:
            continue
        late, failed = expected[entity, 0], expected[entity, 1]
        bad_bits = -np.log2(late + failed)
        late_bits, overdue_bits = min(bad_bits, _MAX_LATE_BITS), min(bad_bits, _MAX_OVERDUE_BITS)
        failed_bits = min(-np.log2(failed), _MAX_FAILED_BITS)
        mean = late * late_bits + failed * failed_bits
        deviation = np.sqrt(max(late * late_bits**2 + failed * failed_bits**2 - mean**2, 1))
        for span in range(counts.shape[1]):
            own = counts[entity, span]
            count = max(own.sum(), 1)
            excess = (own[LATE] * late_bits + own[OVERDUE] * overdue_bits + own[FAILED] * failed_bits) / count - mean
            sigmas = excess * np.sqrt(count) / deviation
            strength = min(excess / _MIN_EXCESS_BITS, sigmas / _MIN_EXCESS_SIGMAS, _bad(own) / min_bad)
            strength /= evidence[entity]
            if strength > found[entity]:
                found[entity], best[entity] = strength, span
    return found, best


@kernel
def _bad(counts: Floats) -> float:
    return float(counts[LATE] + counts[OVERDUE] + counts[FAILED])


def is_going_on(counts: Floats) -> bool:
    """Return whether one entity's trouble is still going on, given its records by span and grade."""
    return sum(counts[_RECENT_SPAN, LATE:].tolist()) >= _MIN_RECENT_BAD_RECORDS


def is_critical(stream: RecordStream, counts: Floats, margin: float) -> bool:
    """Return whether a disruption with these records by grade is critical, under the config's margin."""
    count = float(counts.sum())
    is_large = count >= margin * _CRITICAL_MIN_BAD_MULTIPLE * stream.min_bad
    return is_large and float(counts[FAILED]) >= min(margin * _CRITICAL_FAILED_FRACTION, 1) * count


def unrecovered_ending(stream: RecordStream, counts: Floats) -> Ending | None:
    """Return how a disruption ends whose records by span and grade do not show a recovery, and None if they do.

    A disruption also stops being surprising when it has become the baseline, or when too little is known to judge by.
    """
    count, bad = counts[-1].sum(), counts[-1, LATE:].sum()
    if count == 0:
        return Ending("expired", f"has no recent {stream.noun} to be judged by", NOT_SHOWN_RECOVERED)
    if bad >= max(stream.min_bad, _UNRECOVERED_BAD_FRACTION * count):
        return not_recovered(f"it has not recovered, since {bad / count:.0%} of its recent {stream.noun} were bad")
    return unknown_ending(stream, counts)


def unknown_ending(stream: RecordStream, counts: Floats) -> Ending | None:
    """Return how an alert ends if most of the latest records are unknown, given them by span and grade, or None."""
    for own in (counts[-1], counts[_RECENT_SPAN]):
        if 2 * own[UNKNOWN] > own.sum():
            return not_recovered(f"nothing is known of {own[UNKNOWN] / own.sum():.0%} of its recent {stream.noun}")
    return None
