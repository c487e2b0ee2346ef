"""The fleets of `scale`, fed a step at a time to the first release and to the present code in turns.

Arguments: the steps for each size.
"""

import sys
from contextlib import ExitStack

import numpy as np

from benchmarks.common import finish, megabytes, report, scratch
from benchmarks.release import RELEASE, packages_of, unpack_release
from benchmarks.scale import CLIENTS, Watched, bodies_of
from tests.rig.needs import ROOT


def figures(watched):
    """The first two steps set up every node's state."""
    first, rest = np.split(np.array(watched.delays) * 1e3, [2 * CLIENTS])
    return {
        "median ms": np.median(rest),
        "99th percentile ms": np.quantile(rest, 0.99),
        "first steps, ms": first.max(),
        "peak MB": megabytes(watched.live.process.pid, "VmHWM"),
    }


def compare(nodes, steps, release):
    bodies = bodies_of(nodes, steps)
    with ExitStack() as stack:
        both = [Watched(stack, env=packages_of(source)) for source in (release, ROOT)]
        for step in range(steps):
            for watched in both:
                watched.step(bodies[step % len(bodies)], step)
                # Answered once any checkpoint is written, which would otherwise slow the other.
                watched.live.ingest([])
        released, present = map(figures, both)
    for name, value in present.items():
        report(f"{nodes:,} nodes, {name}: {value:,.0f} over {RELEASE}'s {released[name]:,.0f}", value / released[name])


if __name__ == "__main__":
    with scratch() as folder:
        unpack_release(folder)
        for nodes, steps in zip((10_000, 100_000), map(int, sys.argv[1:] or (120, 45)), strict=True):
            compare(nodes, steps, folder)
    finish()
