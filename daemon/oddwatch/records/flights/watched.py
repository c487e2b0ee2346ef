"""`WatchedColumn` sets the flights on a live board against the baselines of one column, such as the origin."""

import numpy as np

from oddwatch.config.records import RecordStream
from oddwatch.records.disruption import DisruptionDetector
from oddwatch.records.findings import DISRUPTION, Causes, Tally
from oddwatch.records.flights.board import FLIGHT, Board, Codes
from oddwatch.records.grades import GRADE_COUNT, Grades
from oddwatch_collectors.records.batch import Rows
from oddwatch_scoring.arrays import Floats, Ints, kernel


@kernel
def _count(entities: Codes, rows: Ints, grades: Grades, spans: Grades, shape: tuple[int, int]) -> Floats:
    counts = np.zeros((shape[0], shape[1], GRADE_COUNT))
    for index in range(len(rows)):
        if 0 < entities[rows[index]] < shape[0] and spans[index] < shape[1]:
            counts[entities[rows[index]], spans[index], grades[index]] += 1
    for entity in range(shape[0]):
        for span in range(1, shape[1]):
            for grade in range(GRADE_COUNT):
                counts[entity, span, grade] += counts[entity, span - 1, grade]
    return counts


@kernel
def _causes(
    board: tuple[Rows, Floats, Codes, Codes], rows: Ints, wanted: tuple[int, int, int], reason_count: int
) -> tuple[Floats, Floats]:
    """Return the sum of each column's positive numbers, and the count of each reason, for one entity and period."""
    (flights, numbers, entities, reasons), (entity, start, end) = board, wanted
    sums, failures = np.zeros(numbers.shape[1]), np.zeros(reason_count)
    for row in rows:
        if entities[row] == entity and start < flights[row]["time"] <= end:
            failures[reasons[row]] += reasons[row] > 0
            for column in range(len(sums)):
                sums[column] += numbers[row, column] if numbers[row, column] > 0 else 0
    return sums, failures


def precompile() -> None:
    """Precompile the kernel that runs only during a disruption."""
    codes = np.zeros((2, 2), np.int32)[:, 0]
    _causes((np.empty(0, FLIGHT), np.zeros((1, 1)), codes, codes), np.empty(0, np.int64), (0, 0, 0), 1)


class WatchedColumn:
    """`WatchedColumn` holds a column's names and baselines by the board's codes, for as long as it `is_current`."""

    def __init__(self, stream: RecordStream, board: Board, detector: DisruptionDetector) -> None:
        self._board, self._detector, self._reason = board, detector, stream.reason or "reason"
        self._causes = board.numbered(stream.causes)
        self._known = board.names[detector.column]
        self._stamp = len(self._known), detector.baselines.revision
        self.findings = detector.findings
        self.names = list(self._known)[: stream.max_entities + 1]
        self.usual = detector.baselines.usual(self.names)
        self.evidence = self.usual.evidence * self.findings.margins(DISRUPTION, self.names)
        """Each entity's thresholds for a disruption are multiplied by this, which includes the config's margin."""

    def is_current(self) -> bool:
        """Return whether the board's names and the baselines are as they were when this was made."""
        known = self._board.names[self._detector.column]
        return known is self._known and self._stamp == (len(known), self._detector.baselines.revision)

    def count(self, rows: Ints, grades: Grades, spans: Grades, span_count: int) -> Floats:
        """Return the counts of flights by entity, span and grade. Each span includes the spans before it.

        `spans` has the first span that each flight is in. A flight with `span_count` or more is in none.
        """
        return _count(self._board.column(self._detector.column), rows, grades, spans, (len(self.names), span_count))

    def tally(self, entity: int, start: int, end: int, counts: Floats, bad_rows: Ints) -> Tally:
        """Return an entity's tally for a period, with the causes of those of the bad flights that belong to it."""
        board = self._board
        columns = board.flights, board.numbers, board.column(self._detector.column), board.column(self._reason)
        reasons = board.names[self._reason]
        sums, failures = _causes(columns, bad_rows, (entity, start, end), len(reasons))
        return Tally(start, end, counts, self.usual.observed[entity], Causes(sums[self._causes], failures, reasons))
