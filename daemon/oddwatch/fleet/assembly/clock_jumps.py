"""Tell a fleet whose clocks have gone back from one that is sending old readings."""

from oddwatch.fleet.assembly.watermarks import MAX_WAIT_STEPS
from oddwatch.model.rewind import NEVER, Rewind
from oddwatch.model.stored import stored

_STRIDES = 3
"""A gap of this many times the one before may be a jump."""
_REMEMBERED = 8
_SPAN = 2
"""The windows that a fleet must move on by, behind the last step, before it is believed."""


@stored("jumps", "stride gaps sighting")
class ClockJumps:
    """Times are in windows. `present` is the daemon's own clock, which may be as wrong as any."""

    def __init__(self) -> None:
        self.stride = 1
        self.gaps: list[tuple[int, int]] = []
        """The steps on either side of the latest leaps."""
        self.sighting: tuple[int, int, float] | None = None
        """While most entities are behind the last step: the first and latest of their windows, and since when."""

    def close(self, last: int, window: int, present: float) -> None:
        if window > present + 1 if last == NEVER else window - last > _STRIDES * self.stride:
            self.gaps = [*self.gaps[-_REMEMBERED:], (last, window)]
        self.stride = 1 if last == NEVER else min(window - last, 2 * self.stride)
        self.sighting = None

    def has_gone_back(self, closed: int, first: int, latest: int, present: float) -> bool:
        """Most entities have just sent the windows from `first` to `latest`, which are behind `closed`."""
        began, before, since = self.sighting or (first, latest, present)
        self.sighting = began, _, since = (began, latest, since) if latest >= before else (first, latest, present)
        if closed > present + 1 >= latest and (self._skipped(began) or self._mirrored(closed, began)):
            return True
        in_real_time = abs(present - since) >= (latest - began) / 2
        # A gap that is filled while the last step is of the present was an outage, and this is its backlog.
        unheard_of = self._skipped(began) is not None and abs(present - closed) > _STRIDES
        return latest - began >= _SPAN and (in_real_time or unheard_of)

    def rewind(self, closed: int, present: float) -> Rewind:
        """`closed` is the last step under the old time. Nothing is moved unless it is known to be misdated."""
        assert self.sighting is not None
        (began, latest, _), future = self.sighting, closed > present + 1
        by, skipped = closed + self.stride - began, self._skipped(began)
        # Time went on while the clocks were ahead, so the steps since the leap fit the gap that it left.
        room, steps = (began - skipped[0] - 1, closed - skipped[1] + 1) if skipped else (0, 0)
        fits = skipped and steps - room <= MAX_WAIT_STEPS and (future or 2 * room >= steps)
        gap = skipped if fits else self._mirrored(closed, began)
        self.sighting, self.gaps = None, [own for own in self.gaps if own[1] < (gap[1] if gap else began)]
        if gap is None:
            return Rewind(began, 0, began)
        return Rewind(min(gap[1], latest + 1), min(by, gap[1] - gap[0] - 1), gap[0] + 1)

    def _skipped(self, window: int) -> tuple[int, int] | None:
        return next((gap for gap in reversed(self.gaps) if gap[0] < window < gap[1]), None)

    def _mirrored(self, closed: int, began: int) -> tuple[int, int] | None:
        """A leap as long as the way back, give or take a step that is still open."""
        back = closed - began + 2 * self.stride
        return next((gap for gap in reversed(self.gaps) if abs(gap[1] - gap[0] - back) <= self.stride), None)
