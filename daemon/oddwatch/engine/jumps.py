"""Tell a fleet whose clocks have gone back from one that is sending old readings."""

from dataclasses import dataclass

from oddwatch.engine.clocks import NEVER
from oddwatch.terms.stored import stored

_STRIDES = 3
"""A gap of this many times the one before may be a jump."""
_SPAN = 2
"""The windows that a fleet must move on by, behind the last step, before it is believed."""


@dataclass(frozen=True, slots=True)
class Rewind:
    """Steps from `start` on were dated too late by `by`, which is 0 where they are thought right.

    Those that would fall before `floor` have no free place.
    """

    start: int
    by: int
    floor: int

    def in_milliseconds(self, width: int) -> "Rewind":
        return Rewind(self.start * width, self.by * width, max(self.floor * width, NEVER))


@stored("jumps", "stride gap sighting")
class Jumps:
    """Times are in windows. `present` is the daemon's own clock, which may be as wrong as any."""

    def __init__(self) -> None:
        self.stride = 1
        self.gap: tuple[int, int] | None = None
        """The steps on either side of the latest leap."""
        self.sighting: tuple[int, int, float] | None = None
        """While most entities are behind the last step: the first and latest of their windows, and since when."""

    def close(self, last: int, window: int, present: float) -> None:
        if last == NEVER:
            self.gap = (NEVER, window) if window > present + 1 else None
        else:
            self.gap = (last, window) if window - last > _STRIDES * self.stride else self.gap
            self.stride = min(window - last, 2 * self.stride)
        self.sighting = None

    def has_gone_back(self, closed: int, first: int, latest: int, present: float) -> bool:
        """Most entities have just sent the windows from `first` to `latest`, which are behind `closed`."""
        began, before, since = self.sighting or (first, latest, present)
        self.sighting = began, _, since = (began, latest, since) if latest >= before else (first, latest, present)
        skipped = self.gap is not None and self.gap[0] < began < self.gap[1]
        if closed > present + 1 >= latest and (skipped or self._mirrors(closed, began)):
            return True
        in_real_time = abs(present - since) >= (latest - began) / 2
        # A gap that is filled while the last step is of the present was an outage, and this is its backlog.
        return latest - began >= _SPAN and (in_real_time or (skipped and abs(present - closed) > _STRIDES))

    def rewind(self, closed: int, present: float) -> Rewind:
        """`closed` is the last step under the old time. Nothing is moved unless it is known to be misdated."""
        assert self.sighting is not None
        began, gap = self.sighting[0], self.gap
        by, mirrored = closed + self.stride - began, self._mirrors(closed, began)
        self.sighting = self.gap = None
        if gap and (mirrored or (closed > present + 1 and (began < gap[1] or gap[0] == NEVER))):
            return Rewind(gap[1], min(by, gap[1] - gap[0] - 1) if mirrored else by, gap[0] + 1)
        return Rewind(began, by * (closed > present + 1), began)

    def _mirrors(self, closed: int, began: int) -> bool:
        """Whether the way back is as long as the leap was. The last step may not have closed yet."""
        if self.gap is None:
            return False
        return abs((closed - began) - (self.gap[1] - self.gap[0]) + 2 * self.stride) <= self.stride
