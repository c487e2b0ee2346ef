"""How much memory the streams may use between them."""

import os
import resource
import threading

from oddwatch.cgroups import cgroup_limits

_OWN = 400 << 20
"""What the daemon needs with no data. `_MAPPED` is the address space that goes with it."""
_MAPPED = 1300 << 20
_SHARE, _LEAST = 0.8, 32 << 20


class MemoryBudget:
    """Safe to use from several threads."""

    def __init__(self, configured: int | None) -> None:
        self.configured = configured
        self.claims: dict[str, int] = {}
        self.lock = threading.Lock()

    def total(self) -> int:
        """Read anew each time, since limits can be changed on a running process."""
        machine = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        free = [limit - _OWN for limit in (self.configured or machine // 2, *cgroup_limits())]
        for kind, own in ((resource.RLIMIT_AS, _MAPPED), (resource.RLIMIT_DATA, 2 * _OWN)):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                free.append(limit - own)
        return max(round(_SHARE * min(free)), _LEAST)

    def room(self, stream: str) -> int:
        return self.total() - sum(claim for name, claim in self.claims.items() if name != stream)
