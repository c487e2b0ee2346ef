"""This module reads the memory and CPU limits of the process's cgroup and of its ancestors, in cgroup v1 or v2."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_MEMORY_FILES = {"": ("memory.max", "memory.high"), "memory": ("memory.limit_in_bytes",)}
_CPU_FILES = {"": ("cpu.max",), "cpu": ("cpu.cfs_quota_us", "cpu.cfs_period_us")}
"""Both tables are keyed by the controller's name, which is empty in cgroup v2."""


def cgroup_limits(root: Path = Path("/")) -> Iterator[int]:
    """Yield each memory limit that applies to this process, in bytes."""
    for paths in _levels(root, _MEMORY_FILES):
        for path in paths:
            with suppress(OSError, ValueError):
                yield int(path.read_text())


def cpu_quotas(root: Path = Path("/")) -> Iterator[float]:
    """Yield each CPU quota that applies to this process, in cores."""
    for paths in _levels(root, _CPU_FILES):
        with suppress(OSError, ValueError):
            # No quota is `max` in v2, and -1 in v1.
            quota, period = (int(word) for path in paths for word in path.read_text().split())
            if quota > 0:
                yield quota / period


def _levels(root: Path, files: dict[str, tuple[str, ...]]) -> Iterator[list[Path]]:
    """Yield the paths of these files for the cgroup and each ancestor. In a container, only the top may exist."""
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            for controller in files.keys() & controllers.split(","):
                cgroup = Path(path.lstrip("/"))
                for folder in (cgroup, *cgroup.parents):
                    yield [root / "sys/fs/cgroup" / controller / folder / name for name in files[controller]]
