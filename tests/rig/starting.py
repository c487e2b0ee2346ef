"""This module starts daemons that have a few kernels to compile, since all of them would take half a minute."""

import os
import shutil
import signal
import sys
from contextlib import suppress
from pathlib import Path

from numba.core.caching import UserProvidedCacheLocator
from numba.extending import is_jitted

from tests.rig.daemon import Oddwatch
from tests.rig.programs import eventually


def kernels():
    """Return the kernels of the modules imported so far, by name."""
    modules = [module for name, module in sys.modules.items() if name.startswith("oddwatch")]
    found = [value for module in modules for value in vars(module).values() if is_jitted(value)]
    return {f"{kernel.py_func.__module__}.{kernel.py_func.__name__}": kernel for kernel in found}


def cache_without(folder, *prefixes):
    """Copy the kernel cache without the files with these prefixes, such as `robust._thin`; return its environment."""
    for source, cached in {
        one.py_func.__code__.co_filename: one.stats.cache_path for one in kernels().values()
    }.items():
        copy = folder / "kernels" / UserProvidedCacheLocator.get_suitable_cache_subpath(source)
        copy.mkdir(parents=True, exist_ok=True)
        for path in Path(cached).glob(f"{Path(source).stem}.*.nb[ic]"):
            if not path.name.startswith(prefixes):
                shutil.copy(path, copy)
    return {"NUMBA_CACHE_DIR": str(folder / "kernels")}


def state_of(pid):
    """Return a process's state letter and its parent's pid, or an empty list once the process has gone."""
    with suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[:2]
    return []


class Starting(Oddwatch):
    """`Starting` is a daemon that counts as up as soon as it answers, before it is ready."""

    def is_up(self):
        return self.answers("/-/healthy")

    def wait_ready(self):
        eventually(super().is_up)

    def children(self):
        everyone = (int(path.name) for path in Path("/proc").glob("[0-9]*"))
        return [pid for pid in everyone if state_of(pid)[1:] == [str(self.process.pid)]]

    def pause_child(self):
        """Stop the compiling child and return its pid. The daemon's start waits until the child gets SIGCONT."""
        child = eventually(self.children)[0]
        eventually(lambda: b"compiler_process" in Path(f"/proc/{child}/cmdline").read_bytes())
        os.kill(child, signal.SIGSTOP)
        return child
