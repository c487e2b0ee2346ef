"""Split a peer group that is too large for one core. It is done alike wherever the groups are scored."""

import zlib
from collections import Counter

from oddwatch.model.stored import stored

_FEWEST_NODES = 16
_RACKS_A_PART = 4
"""With fewer, whole racks would make parts of very unlike sizes."""


def whole_of(name: str) -> str:
    """`gpu` for the part `gpu/3`."""
    whole, _, number = name.rpartition("/")
    return whole if whole and number.isdecimal() else name


@stored("parts", "ways")
class GroupSplitter:
    """The count is a power of two, so that when it doubles, each new part comes out of just one old one."""

    def __init__(self, most_series: int) -> None:
        self._most = most_series
        self.ways: dict[str, tuple[int, bool]] = {}
        """For each group that is split: into how many parts, and whether racks stay whole."""

    def split(self, groups: list[str], entities: list[str], racks: list[str | None], sensors: int) -> list[str]:
        """Each entity's group, or its part of it."""
        known, self.ways = self.ways, {}
        for name, size in Counter(groups).items():
            count, by_rack = known.get(name, (1, False))
            needed = 1
            while size * sensors > needed * self._most and size >= 2 * needed * _FEWEST_NODES:
                needed *= 2
            # A group near the limit must not part and join as a few nodes come and go.
            if needed > count or 4 * size * sensors <= count * self._most:
                own = Counter(rack for rack, group in zip(racks, groups, strict=True) if group == name and rack)
                count, by_rack = needed, bool(own) and max(own.values()) * _RACKS_A_PART * needed <= size
            if count > 1:
                self.ways[name] = count, by_rack
        if not self.ways:
            return groups
        parts = {name: [f"{name}/{number + 1}" for number in range(count)] for name, (count, _) in self.ways.items()}
        by_rack_in = {name for name, (_, by_rack) in self.ways.items() if by_rack}
        return [
            own[zlib.crc32(((group in by_rack_in and rack) or entity).encode()) % len(own)] if own else group
            for group, own, entity, rack in zip(groups, map(parts.get, groups), entities, racks, strict=True)
        ]
