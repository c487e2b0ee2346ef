"""The kernels that pivot windows, split rows and find the watermark agree with plain NumPy."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from oddwatch.fleet.assembly.pivot import middle_time, pivot
from oddwatch.fleet.assembly.watermarks import Watermarks
from oddwatch.fleet.peers.split_rows import split_rows
from oddwatch.model.rewind import NEVER
from oddwatch_collectors.batch import READING, Batch, lower_median

READINGS = st.tuples(st.integers(0, 3), st.integers(0, 3), st.integers(0, 2), st.sampled_from([1.0, 2.0, 3.0, np.nan]))


@given(st.lists(st.lists(READINGS, min_size=1, max_size=12), min_size=1, max_size=3))
def test_a_window_is_laid_out_as_a_batch_is(rows):
    parts, names = [np.array(own, READING) for own in rows], (["d", "b", "a", "c"], ["t", "r", "s"])
    found, batch = pivot(parts, *names, np.zeros(4, np.int64)), Batch(np.concatenate(parts), *names)
    entities, sensors, values = batch.table()
    assert (found.entities, found.sensors, found.size) == (entities, sensors, batch.size())
    np.testing.assert_array_equal(found.values, values)
    assert middle_time(parts) == batch.middle_time()


@given(st.lists(st.integers(0, 2), min_size=1, max_size=12), st.integers(0, 3), st.sampled_from("CF"))
def test_each_group_gets_its_own_rows(groups, width, order):
    cells = np.arange(len(groups) * width, dtype=float).reshape(len(groups), width).copy(order)
    row_sets = [np.flatnonzero(np.array(groups) == group) for group in range(3)]
    for own, rows in zip(split_rows(cells, row_sets), row_sets, strict=True):
        assert own.flags.f_contiguous and np.array_equal(own, cells[rows])


@given(st.lists(st.tuples(st.integers(-3, 3) | st.integers(0, 10**9), st.booleans()), max_size=9))
def test_the_watermark_is_the_lower_median_of_the_active_entities(entities):
    watermarks = Watermarks()
    watermarks.grow(len(entities))
    watermarks.cells["reached"] = [reached for reached, _ in entities]
    watermarks.cells["heard"] = [0 if heard else NEVER for _, heard in entities]
    active = np.array([reached for reached, heard in entities if heard])
    assert watermarks.watermark(0, 0) == (lower_median(active) if len(active) else NEVER)
