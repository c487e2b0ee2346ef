"""This module tests whether a series, such as a fleet's median temperature, has shifted to a new level."""

from collections.abc import Iterable


def has_drifted(series: Iterable[float]) -> bool:
    """Return whether River's Page-Hinkley test finds a shift. The series is in units of the least shift that matters.

    A jump of 1.5 units is found at once, a lasting one of 1 unit within three points, and half a unit
    never. The test is rerun over a short window, so the caller keeps numbers and no detector.

    >>> has_drifted([0, 0.1, 0, 0, 0.7]), has_drifted([0, 0.1, 0, 0, 0.7, 2.3])
    (False, True)
    """
    from river.drift import PageHinkley  # Importing River takes a second, and most runs never get here.

    test = PageHinkley(min_instances=3, delta=0.5, threshold=1.0, alpha=1.0)
    for value in series:
        test.update(value)
        if test.drift_detected:
            return True
    return False
