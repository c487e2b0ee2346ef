"""These tests compare outliagnostics with its published values and with the slow implementation in plain.py."""

import csv
from functools import cache

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from oddwatch_scoring import outliagnostics
from oddwatch_scoring.outlying import tree_without
from tests.rig.daemon import score
from tests.rig.needs import shared
from tests.scoring import plain

# Each row has a file, a time, the number of bins, the score, the most negative influences and the most positive.
PUBLISHED = [
    ("hiv", "1991", 48, 0.3020, {"Zimbabwe": -0.110, "Zambia": -0.058}, {"Kenya": 0.181}),
    ("hiv", "2001", 50, 0.1333, {"Swaziland": -0.133}, {"Lesotho": 0.131}),
    ("life-expectancy", "1982", 91, 0.0933, {"Iran Islamic Rep.": -0.036, "Iraq": -0.024, "El Salvador": -0.014}, {}),
    ("us-employment", "2005-09", 50, 0.6427, {"Louisiana": -0.181}, {}),
    ("us-employment", "2017-09", 52, 0.8391, {"Florida": -0.407}, {}),
]


@cache
def scored_steps(path):
    return score(path, "--fence", 3, "--emit", "steps")


@pytest.mark.parametrize("through", ["library", "command"])
@pytest.mark.parametrize(("name", "time", "bins", "outlying", "outliers", "inliers"), PUBLISHED)
def test_reproduces_the_published_values(through, name, time, bins, outlying, outliers, inliers):
    path = shared(f"data/papers/{name}.csv")
    if through == "library":
        rows = [row for row in csv.reader(path.read_text().splitlines()) if row[0] == time]
        result = outliagnostics([[float(cell or "nan") for cell in row[2:]] for row in rows], fence=3)
        found = result.n_bins, result.score, dict(zip([row[1] for row in rows], result.influence, strict=True))
    else:
        steps = scored_steps(path)
        (plot,) = next(step["plots"] for step in steps if step["time"] == f"{time}-01"[:7] + "-01T00:00:00Z")
        found = plot["bins"], plot["outlying"], plot["influence"]
    ranked = sorted(found[2], key=found[2].get)
    assert found[:2] == (bins, pytest.approx(outlying, abs=1e-4))
    assert ranked[: len(outliers)] == list(outliers)
    assert ranked[::-1][: len(inliers)] == list(inliers)
    assert {entity: found[2][entity] for entity in outliers | inliers} == pytest.approx(outliers | inliers, abs=1e-3)


@st.composite
def plots(draw):
    """Draw the points of a plot. Few distinct values give ties and duplicates, and a heavy tail gives outliers."""
    random = np.random.default_rng(draw(st.integers(0, 10**6)))
    shape = draw(st.integers(1, 130)), draw(st.integers(1, 4))
    return np.rint(random.standard_t(2, shape) * draw(st.sampled_from([0.5, 2, 10, 1e5])))


@given(plots(), st.sampled_from([0, 1.5, 3]), st.sampled_from([2.0, 1.0, 0.5]))
@pytest.mark.slow
def test_leave_one_out_equals_a_plain_rebuild(points, fence, norm):
    result = outliagnostics(points, fence, norm=norm)
    outlying, influence = plain.rebuild(plain.scale(points)[result.leaders], np.bincount(result.bins), fence, norm)
    assert result.score == pytest.approx(outlying, abs=1e-8)
    np.testing.assert_allclose(result.influence, influence[result.bins], atol=1e-8)


@given(plots())
def test_bins_follow_the_published_rule(points):
    expected = plain.bins(plain.scale(points))
    assume(expected is not None)
    result = outliagnostics(points)
    assert result.leaders.tolist() == expected[0]
    assert result.bins.tolist() == expected[1].tolist()


@given(plots())
def test_the_tree_without_a_point_has_the_score_that_its_influence_says(points):
    result = outliagnostics(points)
    row = int(np.abs(result.influence).argmax())
    lengths = tree_without(points, result, row)[1]
    assert lengths[lengths > result.bound].sum() == pytest.approx(
        (result.score + result.influence[row]) * lengths.sum()
    )


@pytest.mark.parametrize(
    "points",
    [np.empty((0, 2)), [[1, 2]], [[1, 2], [3, 4]], [[5, 5]] * 80, [[n, 2 * n] for n in range(40)], [[np.nan, 1]] * 3],
    ids=["none", "one", "two", "constant", "collinear", "incomplete"],
)
def test_a_plot_with_no_shape_scores_zero(points):
    result = outliagnostics(points)
    assert result.score == 0
    assert np.isfinite(result.influence).all()


def test_one_sensor_is_enough_and_incomplete_rows_get_no_bin():
    result = outliagnostics([1, 2, np.nan, 3, 4, 5, 6, np.inf, 50])
    assert result.influence.argmin() == 8
    assert result.bins[[2, 7]].tolist() == [-1, -1]


@pytest.mark.parametrize(
    "points",
    [
        np.vstack((np.random.default_rng(0).random((3000, 2)), [[1e7, 1e7]])),
        np.random.default_rng(0).random((3000, 12)),
        np.random.default_rng(0).normal(size=(3000, 2)) * 1e307,
    ],
    ids=["crawls", "cycles", "huge"],
)
def test_binning_ends_in_range_where_the_published_rule_would_not(points):
    assert 50 <= outliagnostics(points).n_bins <= 250


def test_a_pair_that_masks_itself_shows_in_gap_and_company():
    points = np.vstack((np.random.default_rng(0).random((40, 2)), [[9, 9], [9.1, 9]]))
    result = outliagnostics(points)
    assert result.influence[-2:].min() > -0.05
    assert np.flatnonzero(result.gap > 1).tolist() == [40, 41]
    assert result.company[-2:].tolist() == [2, 2]


@pytest.mark.parametrize("arguments", [{"fence": -1}, {"fence": np.nan}, {"norm": 0}])
def test_refuses_bad_arguments(arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        outliagnostics([[1, 2]], **arguments)
