"""`Attributes` presents records as the mapping of named columns that a QCAT scores.

A QCAT is a model that scores how surprising a record is among the records that share its context.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oddwatch.config.records import RecordStream
from oddwatch_collectors.records.schema import CALENDAR


class Attributes(Mapping[str, NDArray[Any]]):
    """`Attributes` builds each column on first use. Besides its own fields, every record has hour, weekday and day.

    A failure, such as a cancellation, is an outcome and not a missing value. So the measure of a failed record reads as
    infinitely bad, which gives it a bin of its own.
    """

    def __init__(self, stream: RecordStream, column: Callable[[str], NDArray[Any]]) -> None:
        self._stream, self._column = stream, column
        self._names = [*stream.categories, *stream.numbers, *CALENDAR]
        self._cache: dict[str, NDArray[Any]] = {}

    def __getitem__(self, name: str) -> NDArray[Any]:
        if name not in self._cache:
            if name not in self._names:
                raise KeyError(name)
            stream = self._stream
            values = self._column(name)
            if name == stream.measure and stream.failed:
                worst = np.inf if stream.worse == "higher" else -np.inf
                values = np.where(self._column(stream.failed) > 0, worst, values)
            self._cache[name] = values
        return self._cache[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)
