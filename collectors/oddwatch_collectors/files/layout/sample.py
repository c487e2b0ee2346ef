"""Rows from all over a table, for one whose first rows do not show what tells its rows apart."""

from collections.abc import Callable, Iterable
from itertools import zip_longest
from operator import itemgetter

_EACH, _MOST = 16, 100_000


def sample_series(rows: Iterable[list[str]], columns: list[int], stamp: Callable[[list[str]], str]) -> list[list[str]]:
    """For each distinct set of cells in these columns, its rows with the least stamps.

    Series that run side by side then share times in the sample, in whatever order the file has them.
    """
    kept: dict[object, list[tuple[str, list[str]]]] = {}
    bars: dict[object, str] = {}
    identity, size = itemgetter(*columns), 0
    for row in rows:
        series, at = identity(row), stamp(row)
        if series in bars:
            if at >= bars[series]:
                continue
        elif size >= _MOST and series not in kept:
            continue
        own = kept.setdefault(series, [])
        own.append((at, row))
        if len(own) > _EACH or (size >= _MOST and len(own) > 2):
            own.sort(key=itemgetter(0))
            own.pop()
            bars[series] = own[-1][0]
        else:
            size += 1
    # Each series in turn, so that the first rows are of as many as can be.
    return [pair[1] for turn in zip_longest(*kept.values()) for pair in turn if pair]
