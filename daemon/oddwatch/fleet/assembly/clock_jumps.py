"""This module tells a fleet whose clocks have gone back from a fleet that is sending old readings."""

from oddwatch.fleet.assembly.watermarks import MAX_WAIT_STEPS
from oddwatch.model.rewind import NEVER, Rewind
from oddwatch.model.stored import stored

# The constants below are judgements. They trade following a clock promptly against taking a backlog for a jump.
_JUMP_STRIDES = 3
"""A gap of more than this many times the usual distance between steps may be a jump."""
_REMEMBERED_GAPS = 8
_CONFIRMING_WINDOWS = 2
"""A fleet must advance by this many windows, behind the last step, before its clocks are believed."""


@stored("jumps", "stride gaps sighting=candidate")
class ClockJumps:
    """`ClockJumps` remembers the fleet's jumps ahead, and decides whether and how far its clocks have gone back.

    All times are window numbers. `present` is the daemon's own clock, which may be as wrong as any other.
    """

    def __init__(self) -> None:
        self.stride = 1
        """This is the usual number of windows from one step to the next."""
        self.gaps: list[tuple[int, int]] = []
        """These are the steps on either side of each of the latest jumps ahead."""
        self.candidate: tuple[int, int, float] | None = None
        """While most entities are behind the last step, this is their first and latest window, and when that began."""

    def close(self, last: int, window: int, present: float) -> None:
        """Record that `window` has closed after the step `last`, and remember the gap if it may be a jump ahead."""
        if last == NEVER:
            is_jump = window > present + 1
            self.stride = 1
        else:
            is_jump = window - last > _JUMP_STRIDES * self.stride
            self.stride = min(window - last, 2 * self.stride)
        if is_jump:
            self.gaps = [*self.gaps[-_REMEMBERED_GAPS:], (last, window)]
        self.candidate = None

    def has_gone_back(self, closed: int, first: int, latest: int, present: float) -> bool:
        """Return whether the clocks went back, now that most entities have sent the windows `first` to `latest`.

        Those windows are behind `closed`, which is the last step.
        """
        began, before, since = self.candidate or (first, latest, present)
        if latest < before:
            began, since = first, present
        self.candidate = began, latest, since
        if closed > present + 1 >= latest and (self._skipped(began) or self._mirrored(closed, began)):
            return True
        in_real_time = abs(present - since) >= (latest - began) / 2
        # A gap that is filled while the last step is of the present was an outage, and this is its backlog.
        never_scored = self._skipped(began) is not None and abs(present - closed) > _JUMP_STRIDES
        return latest - began >= _CONFIRMING_WINDOWS and (in_real_time or never_scored)

    def rewind(self, closed: int, present: float) -> Rewind:
        """Return how to date the stored steps again. Only steps that are known to be misdated are moved.

        `closed` is the last step under the old time. The caller must have called `has_gone_back` first.
        """
        assert self.candidate is not None
        began, latest, _ = self.candidate
        future = closed > present + 1
        by = closed + self.stride - began
        skipped = self._skipped(began)
        # Time went on while the clocks were ahead, so the steps since the jump fit the gap that the jump left.
        room, steps = (began - skipped[0] - 1, closed - skipped[1] + 1) if skipped else (0, 0)
        fits = skipped and steps - room <= MAX_WAIT_STEPS and (future or 2 * room >= steps)
        gap = skipped if fits else self._mirrored(closed, began)
        self.candidate = None
        undone_from = gap[1] if gap else began
        self.gaps = [earlier for earlier in self.gaps if earlier[1] < undone_from]
        if gap is None:
            return Rewind(began, 0, began)
        return Rewind(min(gap[1], latest + 1), min(by, gap[1] - gap[0] - 1), gap[0] + 1)

    def _skipped(self, window: int) -> tuple[int, int] | None:
        """Return the jump ahead that skipped this window, if a jump did."""
        return next((gap for gap in reversed(self.gaps) if gap[0] < window < gap[1]), None)

    def _mirrored(self, closed: int, began: int) -> tuple[int, int] | None:
        """Return a jump ahead that was as long as the way back, give or take a step that is still open."""
        back = closed - began + 2 * self.stride
        return next((gap for gap in reversed(self.gaps) if abs(gap[1] - gap[0] - back) <= self.stride), None)
