"""These schemas describe the outliagnostics of scatterplots, and the baselines that the dashboard's glyphs use."""

from typing import NotRequired

from typing_extensions import TypedDict


class SpanningTreeJson(TypedDict):
    """A plot's points are gathered into bins, and the bins are joined by a minimum spanning tree."""

    edges: list[tuple[int, int]]
    """Each edge is a pair of bins."""
    lengths: list[float]
    """The edges have these lengths, in the plot scaled from 0 to 1."""
    outlying: float
    """The score is the share of the tree's length that lies in unusually long edges, from 0 to 1."""


class PlotJson(SpanningTreeJson):
    """A plot has one step's points for some sensors, with their bins and their spanning tree."""

    time: str
    names: list[str]
    bound: float
    """An edge that is longer than the bound counts as unusually long."""
    influence: list[float]
    """The score would change by this much without each of the `names`. A negative number marks an outlier."""
    bins: list[int]
    """Each of the `names` is in this bin, or has -1 if it lacks a reading."""
    leaders: list[int]
    """Each bin stands at the point of this row."""
    without: NotRequired[SpanningTreeJson]
    """This is the tree without the entity that the parameter `without` names."""
    points: list[list[float | None]]


class ThumbnailJson(TypedDict):
    """A thumbnail is a small form of one step's plot, for a timeline."""

    time: str
    outlying: float
    influence: dict[str, float]
    """This map gives the change in the score without each entity, where that change is not zero."""
    bins: list[list[int]]
    """Each bin has its coordinates on the first eight sensors, from 0 to 100."""


class TileJson(ThumbnailJson):
    """A tile is the thumbnail of the step with the highest score in one interval of a period."""

    steps: int
    """The interval has this many stored steps, from `first` to `last`."""
    first: str
    last: str


class PlotPeriodJson(TypedDict):
    """One scatterplot is followed through a period by a tile for each interval that has steps."""

    steps: int
    """The period has this many stored steps."""
    scored: int
    """The tiles were chosen among this many steps. If that is fewer than `steps`, asking again scores more."""
    interval: float | None
    """An interval is this many seconds long. It is null if each step has a tile of its own."""
    tiles: list[TileJson]


class BaselineJson(TypedDict):
    """A baseline describes each entity's own recent readings. Its arrays are flat, in the order of the frame's rows."""

    time: str
    steps: int
    """The baseline was made from this many earlier steps."""
    location: list[float | None]
    scale: list[float | None]
