"""This benchmark times the nine scagnostics of each reference plot against one Delaunay call on its bins."""

import numpy as np
from scipy.spatial import Delaunay

from benchmarks.common import finish, report, seconds
from oddwatch_scoring import scagnostics
from oddwatch_scoring.shape import hexagon_bins
from tests.scoring.test_scagnostics import reference_plots

if __name__ == "__main__":
    times = np.array(
        [
            (seconds(31, scagnostics, x, y), seconds(31, Delaunay, hexagon_bins(x, y)[0]))
            for x, y in reference_plots()[1]
        ]
    )
    report(f"Milliseconds a plot, median of {len(times)}", np.median(times[:, 0]) * 1e3)
    report("Ratio to Delaunay, median", np.median(times[:, 0] / times[:, 1]))
    report("Ratio to Delaunay, worst", max(times[:, 0] / times[:, 1]), most=2)
    finish()
