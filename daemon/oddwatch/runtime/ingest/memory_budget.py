"""`MemoryBudget` works out how much memory the streams may use between them, and keeps each stream's claim."""

import os
import resource
import threading

from oddwatch.cgroups import cgroup_limits

# These are estimates of what the daemon needs with no data, in resident memory and in address space.
_BASE_BYTES = 400 << 20
_BASE_ADDRESS_SPACE_BYTES = 1300 << 20
_STREAMS_FRACTION = 0.8
"""The streams share this fraction of the rest. It is a judgement, which leaves room for queues and queries."""
_MIN_TOTAL_BYTES = 32 << 20


class MemoryBudget:
    """`MemoryBudget` is shared by threads, which hold `lock` while they use `claims` or `room`."""

    def __init__(self, configured: int | None) -> None:
        self.configured = configured
        """This is `server.max_memory` in bytes. Without it, half of the machine's memory is the limit."""
        self.claims: dict[str, int] = {}
        self.lock = threading.Lock()

    def total(self) -> int:
        """Return the bytes for all streams. The limits are read anew, since they can change on a running process."""
        machine = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        free = [limit - _BASE_BYTES for limit in (self.configured or machine // 2, *cgroup_limits())]
        for kind, base in ((resource.RLIMIT_AS, _BASE_ADDRESS_SPACE_BYTES), (resource.RLIMIT_DATA, 2 * _BASE_BYTES)):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                free.append(limit - base)
        return max(round(_STREAMS_FRACTION * min(free)), _MIN_TOTAL_BYTES)

    def room(self, stream: str) -> int:
        """Return the bytes that one stream may have in all, after the claims of the others."""
        return self.total() - sum(claim for name, claim in self.claims.items() if name != stream)
