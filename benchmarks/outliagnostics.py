"""This benchmark times Outliagnostics on one plot, against rebuilding each tree with SciPy and by fleet size."""

import numpy as np
import pandas as pd

from benchmarks.common import finish, report, seconds
from oddwatch_scoring import outliagnostics
from tests.rig.needs import shared
from tests.scoring import plain

RECORDINGS = sorted(shared("data/hpc").glob("quanah-*.csv.gz"))
PAIRS = (["cpu1_temp", "fan1_rpm"], ["cpu2_temp", "fan2_rpm"])
STEPS_EACH = 5


def plots(path):
    steps = [step for _, step in pd.read_csv(path).sort_values("node").groupby("time") if len(step) > 1]
    for index in np.linspace(0, len(steps) - 1, STEPS_EACH).astype(int):
        for pair in PAIRS:
            points = steps[index][pair].dropna().to_numpy(float)
            yield points[(points > 0).all(axis=1)]


def against_scipy():
    """SciPy is handed the bins for nothing; our time includes making them."""
    ratios = []
    for path in RECORDINGS:
        ours, theirs = [], []
        for points in plots(path):
            result = outliagnostics(points)
            given = plain.scale(points)[result.leaders], np.bincount(result.bins), 1.5
            np.testing.assert_allclose(result.influence[result.leaders], plain.rebuild(*given)[1], atol=1e-8)
            ours.append(seconds(31, outliagnostics, points))
            theirs.append(seconds(3, plain.rebuild, *given))
        ratios.append(sum(theirs) / sum(ours))
        print(
            f"{path.name}: {np.mean(ours) * 1e3:.3f} ms a plot, "
            f"SciPy {np.mean(theirs) * 1e3:.0f} ms, {ratios[-1]:.0f} times"
        )
    return min(ratios)


def growth():
    """Larger fleets are drawn from one real step, with noise of a sensor's step or two."""
    real, random = next(plots(RECORDINGS[0])), np.random.default_rng(0)
    times = []
    for count in (10_000, 100_000):
        points = (random.choice(real, count) + random.normal(0, [1, 100], (count, 2))).round()
        times.append(seconds(31, outliagnostics, points))
        print(f"{count:,} nodes: {times[-1] * 1e3:.2f} ms, {outliagnostics(points).n_bins} bins")
    return times[1] / times[0]


if __name__ == "__main__":
    report("Least ratio to SciPy", against_scipy(), least=300)
    report("100,000 nodes over 10,000", growth(), most=12)
    finish()
