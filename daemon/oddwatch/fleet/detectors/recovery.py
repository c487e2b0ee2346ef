"""This module tells a reading that has recovered from one that only looks normal, because its baseline has moved.

Rules use these tests to say how a finding ends. Both fractions are judgements.
"""

from oddwatch.model.finding import Finding

_RECOVERED_FRACTION = 1 / 3
"""A reading has recovered only if it has come back by this fraction of its excess."""
_LIKE_PEERS_FRACTION = 0.5
"""A reading is like its peers' if it is off them by less than this fraction of its former excess."""


def has_not_come_back(finding: Finding, reading: float) -> bool:
    """Return whether the present `reading` is still about as bad as the reading in the finding, if that has one."""
    if finding.reading is None:
        return False
    return (finding.reading - reading) * finding.excess < _RECOVERED_FRACTION * finding.excess**2


def is_like_peers(finding: Finding, over_peers: float) -> bool:
    """Return whether like nodes now explain the finding's reading, which exceeds theirs by `over_peers`.

    `over_peers` is NaN where there are too few peers to explain anything, and the result is then False.
    """
    return over_peers * finding.excess < _LIKE_PEERS_FRACTION * finding.excess**2
