"""These tests compare the quantiles, z-scores, entropy and regressions of the scoring library with plain formulas."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import entropy

from oddwatch_scoring import StreamingEntropy, zscores
from oddwatch_scoring.conditional import RIDGE, unexplained
from oddwatch_scoring.entropy import MAX_BINS
from oddwatch_scoring.robust import column_quantile, column_quantiles, resolution, thinned

SEEDS = st.integers(0, 10**6)


@given(SEEDS, st.floats(0, 1), st.sampled_from([20, 2500]))
def test_quantiles_equal_numpys(seed, share, rows):
    values = np.random.default_rng(seed).normal(size=(rows, 3))
    values[1:][values[1:] > 0.5] = np.nan
    np.testing.assert_allclose(column_quantile(values, share), np.nanquantile(values, share, axis=0))


@pytest.mark.parametrize(
    ("location", "centre", "scale"),
    [("median", 3, 1.4826 * 2), ("mean", 5, 26**0.5), ("mode", 1, 1.4826 * 2), ([5], 5, 1.4826 * 4)],
)
def test_each_kind_of_location_gives_its_centre_and_scale(location, centre, scale):
    scores = zscores([[1], [1], [3], [5], [np.nan], [15]], location)
    assert (scores.location[0], scores.scale[0]) == pytest.approx((centre, scale), rel=0.06)
    assert np.isnan(scores.z[4, 0])


def test_resolution_is_not_set_by_one_faulty_node():
    values = np.array([[20, 9800, 0.25], [21, 9870, 0.25], [23, 10_010, 0.25]])
    assert resolution(values).tolist() == pytest.approx([1, 70, 0.01])
    assert zscores([[50]] * 9 + [[90]]).z[-1, 0] == 40


@given(SEEDS, st.sampled_from([None, 1, 4]))
def test_streaming_entropy_equals_that_of_the_faded_counts(seed, half_life):
    steps = np.random.default_rng(seed).integers(0, 30, (6, 40))
    estimate = StreamingEntropy(2, half_life)
    bits = [estimate.update(step) for step in steps][-1]
    weights = np.repeat(0.5 ** (np.arange(6)[::-1] / (half_life or np.inf)), 40)
    assert bits == pytest.approx(entropy(np.bincount(steps.ravel() // 2, weights), base=2))


def test_streaming_entropy_is_bounded_and_ignores_gaps():
    estimate = StreamingEntropy(1)
    bits = estimate.update(np.arange(3 * MAX_BINS))
    assert len(estimate.bins) == MAX_BINS
    assert estimate.update([np.nan, np.inf]) == bits


@given(SEEDS)
def test_residuals_equal_a_regression_on_the_sensors_present(seed):
    random = np.random.default_rng(seed)
    covariance = np.cov(random.normal(size=(5, 5)) @ random.normal(size=(5, 50)))
    row = np.append(random.normal(size=4), np.nan)
    found = unexplained(row[None], covariance, np.array([0, 0, 2, 3, 4]))
    ridged = covariance + RIDGE * np.eye(5)
    for residuals, others in ((found.alone, [1, 2, 3]), (found.jointly, [2, 3])):
        predicted = ridged[0, others] @ np.linalg.solve(ridged[np.ix_(others, others)], row[others])
        assert residuals[0, 0] == pytest.approx(row[0] - predicted)
        assert np.isnan(residuals[0, 4])


def test_a_thinned_column_keeps_its_quartiles_and_all_of_a_few_readings():
    values = np.random.default_rng(1).normal(size=(20_000, 3)) + np.arange(20_000)[:, None] % 4
    values[30:, 1], values[:, 2] = np.nan, np.nan
    whole, few = (column_quantiles(table, [0.25, 0.5, 0.75]) for table in (values, thinned(values)))
    assert len(thinned(values)) < 2000
    np.testing.assert_allclose(few[:, 0], whole[:, 0], atol=0.15)
    np.testing.assert_array_equal(few[:, 1:], whole[:, 1:])
