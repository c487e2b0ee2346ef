"""This module defines the array types, the decorator that compiles a kernel, and small helpers for tables.

Tables of entities by sensors are kept a column at a time (Fortran order). NumPy's loops then run along
thousands of entities and not along eight sensors, which is several times as fast. Any order gives the same result.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Scalar = TypeVar("_Scalar", bound=np.generic)


def kernel(function: _Function) -> _Function:
    """Return the function as a Numba kernel, which is cached on disk and runs without the GIL."""
    # No kernel is passed as a value, so none needs the C entry point, which takes time to compile.
    jit = partial(numba.njit, nogil=True, error_model="numpy", no_cfunc_wrapper=True)
    try:
        return cast(_Function, jit(cache=True)(function))
    except RuntimeError:
        # Numba found no writable cache directory, so the kernel is compiled at every start.
        return cast(_Function, jit()(function))


def regrid(array: NDArray[_Scalar], fill: float, *sources: Ints, order: Literal["F", "C"] = "F") -> NDArray[_Scalar]:
    """Return the array with its leading axes reordered, as when entities or sensors have come or gone.

    Each of `sources` is for one axis. An index in it is an old position, or -1 for a new one that holds `fill`.
    """
    if array.size == 0:
        return np.full((*map(len, sources), *array.shape[len(sources) :]), fill, array.dtype, order)
    if all(np.array_equal(source, np.arange(size)) for source, size in zip(sources[1:], array.shape[1:], strict=False)):
        # Only entities have come or gone, which takes one copy and not three.
        rows = sources[0].astype(np.int64)
        moved = array.T.take(rows, axis=-1).T if array.flags.f_contiguous else array.take(rows, axis=0)
        moved[rows < 0] = fill
        return np.asarray(moved, order=order)
    padded = np.pad(array, [(0, int(axis < len(sources))) for axis in range(array.ndim)], constant_values=fill)
    return np.asarray(padded[np.ix_(*sources)], order=order)


def take_rows(table: NDArray[_Scalar], rows: Ints) -> NDArray[_Scalar]:
    """Return `table[rows]`, in Fortran order."""
    return table.T.take(rows, axis=1).T


def filled(values: Floats) -> Floats:
    """Return the values with 0 for NaN. `np.nan_to_num` is slower, since it also looks for infinities."""
    return np.where(np.isnan(values), 0.0, values)


def row_mean(values: Floats) -> Floats:
    """Return the mean of each row's readings, or NaN for a row that has none."""
    count = (~np.isnan(values)).sum(axis=1)
    mean: Floats = filled(values).sum(axis=1) / np.where(count, count, np.nan)
    return mean
