"""These tests check which of a job's nodes get a line in its charts."""

import numpy as np
import pytest

from oddwatch.analytics.job_charts import MAX_LINES, job_chart


def healthy(nodes, steps=60):
    """Return the readings of nodes that follow their job's phases together, each with an offset of its own."""
    random = np.random.default_rng(2)
    phases = np.where(np.arange(steps) % 20 < 10, 300.0, 200.0)
    return phases + random.uniform(-4, 4, (nodes, 1)) + random.normal(0, 2, (nodes, steps))


@pytest.mark.parametrize("nodes", [3, 33, 100, 2000])
@pytest.mark.parametrize(("steps", "change"), [(slice(None), -30), (slice(17, 20), 120)])
def test_the_last_node_gets_the_first_line_if_it_is_off_for_long_or_by_much(nodes, steps, change):
    readings = healthy(nodes)
    readings[-1, steps] += change
    chart = job_chart(readings, [], {})
    assert chart.outliers == [nodes - 1]
    assert next(iter(chart.lines.items())) == (nodes - 1, "outlier")


def test_a_healthy_job_names_its_lowest_and_highest_node_and_the_band_holds_all_the_others():
    readings = healthy(100)
    chart = job_chart(readings, [], {})
    means = readings.mean(axis=1)
    assert (chart.lines, chart.outliers, chart.others) == (
        {means.argmin(): "lowest", means.argmax(): "highest"},
        [],
        98,
    )
    others = np.delete(readings, list(chart.lines), axis=0)
    np.testing.assert_allclose(chart.band, [others.min(axis=0), np.median(others, axis=0), others.max(axis=0)])


def test_many_alerts_crowd_out_neither_the_chosen_node_nor_the_straggler_nor_the_gravest_alert():
    readings = healthy(100)
    readings[99] -= 50
    chart = job_chart(readings, [98], dict.fromkeys(range(60), 1) | {59: 2})
    assert len(chart.lines) == MAX_LINES
    assert (chart.lines[98], chart.lines[99]) == ("chosen", "outlier")
    assert 59 in chart.lines


def test_nodes_and_steps_without_readings_are_left_out():
    readings = healthy(40)
    readings[:30] = readings[:, 5] = np.nan
    chart = job_chart(readings, [0], {1: 2})
    assert min(chart.lines) >= 30
    assert len(chart.lines) + chart.others == 10
    assert np.isnan(chart.band).any(axis=0).tolist() == [step == 5 for step in range(60)]


@pytest.mark.parametrize(("level", "change", "outliers"), [(0, 0, []), (0, 1, [7]), (60, 1, []), (60, 10, [7])])
def test_of_a_coarse_sensor_only_a_change_that_is_large_for_its_level_stands_out(level, change, outliers):
    readings = np.full((50, 10), float(level))
    readings[7] += change
    assert job_chart(readings, [], {}).outliers == outliers


def test_a_job_of_one_node_has_only_a_band():
    chart = job_chart(np.array([[1.0, 2.0]]), [], {})
    assert (chart.lines, chart.others, chart.band.tolist()) == ({}, 1, [[1, 2]] * 3)
