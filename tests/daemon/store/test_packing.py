"""These tests check that the codecs of the journal and the checkpoints return exactly what they were given."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from oddwatch.store.codec import messagepack, readings
from oddwatch_collectors.batch import READING

CODES = st.integers(0, 3) | st.integers(-(2**31), 2**31 - 1)
EDGES = [0.0, -0.0, 2.0**15, -(2.0**15), 2.0**15 - 1, 2.0**21, 2.0**21 - 0.001, -(2.0**21) + 0.001, 0.0005]
VALUES = st.floats() | st.sampled_from(EDGES) | st.integers(-(10**10), 10**10).map(lambda number: number / 1000)
TIMES = st.integers(0, 1) | st.integers(-(2**63), 2**63 - 1)


@given(st.lists(st.tuples(TIMES, CODES, CODES, VALUES | st.integers(-40_000, 40_000)), max_size=20))
def test_readings_keep_every_bit(rows):
    original = np.array(rows, READING)
    assert readings.unpack(bytes(readings.pack(original)), len(original)).tobytes() == original.tobytes()


def test_a_typical_reading_takes_three_bytes():
    original = np.array([(10**12, 0, sensor, 40 + sensor) for sensor in range(100)], READING)
    assert len(readings.pack(original)) == 8 + 3 * 100


@pytest.mark.parametrize(("cut", "count"), [(1, 3), (0, 2), (0, 4), (0, 10**12)])
def test_readings_that_do_not_fit_their_count_are_refused(cut, count):
    packed = bytes(readings.pack(np.array([(5, row, 7, np.pi) for row in range(3)], READING)))
    with pytest.raises(ValueError, match="the readings"):
        readings.unpack(packed[: len(packed) - cut], count)


def test_a_small_dump_loads_like_any_other_and_shows_damage():
    value = {"cells": np.arange(10_000) % 7, "name": "all"}
    small = messagepack.dump_small(value)
    assert len(small) < len(messagepack.dump(value)) / 10
    assert messagepack.dump(messagepack.load(small)) == messagepack.dump(value)
    with pytest.raises(ValueError, match="checksum"):
        messagepack.load(small[:-1])
