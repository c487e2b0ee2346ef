"""These tests compare scagnostics with its authors' program, and the triangulation with Qhull's."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import ConvexHull, Delaunay

from oddwatch_scoring import scagnostics
from oddwatch_scoring.delaunay import alpha_shape, triangulate
from oddwatch_scoring.shape import MEASURES
from tests.rig.needs import shared


def reference_plots():
    """Return the table of the measures that the authors' program gave, and the x and y of each plot in it."""
    reference = pd.read_csv(shared("data/papers/scagnostics-reference.csv"), dtype={"time": str})
    read = cache(lambda name: pd.read_csv(shared(f"data/{name}"), dtype={"time": str}))
    steps = (read(row.file).query("time == @row.time")[[row.x, row.y]] for row in reference.itertuples())
    return reference, [step.dropna().to_numpy(float).T.copy() for step in steps]


def test_agrees_with_the_authors_program():
    """The bounds are the figures in docs/benchmarks.md."""
    reference, plots = reference_plots()
    ours = pd.DataFrame([scagnostics(x, y) for x, y in plots])
    for measure in MEASURES:
        least = 0.83 if measure in ("clumpy", "striated", "stringy") else 0.94
        difference = (ours[measure] - reference[measure]).abs().median()
        correlation = ours[measure].corr(reference[measure], method="spearman")
        print(f"{measure}: median difference {difference:.3f}, rank correlation {correlation:.2f}")
        assert round(difference, 3) <= 0.033, measure
        assert round(correlation, 2) >= least, measure


@given(st.integers(0, 10**6), st.integers(0, 400), st.sampled_from([1, 2, 5, 1000]))
def test_measures_are_from_0_to_1_in_any_row_order(seed, count, levels):
    random = np.random.default_rng(seed)
    x, y = random.integers(0, levels, (2, count)).astype(float)
    measures, order = scagnostics(x, y), random.permutation(count)
    assert list(measures) == list(MEASURES)
    assert all(0 <= value <= 1 for value in measures.values())
    if levels < 1000:
        assert scagnostics(x[order], y[order]) == pytest.approx(measures)


def test_tells_shapes_apart():
    random = np.random.default_rng(0)
    cloud = random.random((2, 300))
    clumps = cloud / 10 + (np.arange(300) % 2)
    assert scagnostics(*clumps)["clumpy"] > 0.7 > 0.1 > scagnostics(*cloud)["clumpy"]
    assert scagnostics(*cloud)["convex"] > 0.5
    assert scagnostics(np.append(cloud[0], np.nan), np.append(cloud[1], 7)) == scagnostics(*cloud)
    with pytest.raises(ValueError, match="equally long"):
        scagnostics([1, 2], [1])


@given(st.integers(0, 10**6), st.integers(1, 80), st.sampled_from([2, 4, 12, 8000]))
def test_triangulation_equals_qhulls(seed, count, levels):
    points = np.unique(np.random.default_rng(seed).integers(0, levels, (count, 2)), axis=0).astype(float)
    triangles = triangulate(points)[0].reshape(-1, 3)
    if np.linalg.matrix_rank(points - points[0]) < 2:
        assert len(triangles) == 0
        return
    hull = ConvexHull(points)
    assert alpha_shape(points, 1e7) == pytest.approx((hull.volume, hull.area, hull.volume))
    if levels == 8000:  # On a lattice there are many right answers.
        assert set(map(frozenset, triangles.tolist())) == set(map(frozenset, Delaunay(points).simplices.tolist()))
