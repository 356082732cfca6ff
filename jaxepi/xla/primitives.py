"""JAX's primitives in NumPy, with XLA's meaning. Each takes its operands, and in `RULES` its parameters too."""

import functools
import math
import operator
import string
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax

Rule = Callable[..., Any]


def _divide(a: Any, b: Any) -> Any:
    """Whole numbers are rounded towards zero."""
    return a / b if a.dtype.kind in "fc" else (a - np.fmod(a, b)) // b


def _converted(a: Any, *, new_dtype: Any, **_: Any) -> Any:
    if a.dtype.kind == "f" and np.dtype(new_dtype).kind in "iu":  # it saturates, and NaN is 0
        limits = np.iinfo(new_dtype)
        inside = np.where(np.abs(a) < float(limits.max), np.maximum(a, limits.min), 0).astype(new_dtype)
        return np.where(a >= float(limits.max), limits.max, np.where(a <= limits.min, limits.min, inside))
    return (a.real if a.dtype.kind == "c" and np.dtype(new_dtype).kind != "c" else a).astype(new_dtype)


def _rounded(a: Any, *, rounding_method: Any) -> Any:
    if rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN:
        return np.rint(a)
    return np.where(np.abs(a - np.trunc(a)) == 0.5, np.trunc(a) + np.sign(a), np.rint(a))


def _shifted_right(kind: str, a: Any, by: Any) -> Any:
    own = np.dtype(f"{kind}{a.dtype.itemsize}")
    return (a.view(own) >> by.astype(own)).view(a.dtype)


def _selected(which: Any, *cases: Any) -> Any:
    return np.where(which, cases[1], cases[0]) if len(cases) == 2 else np.choose(which, cases, mode="clip")


def _broadcast(a: Any, *, shape: Sequence[int], broadcast_dimensions: Sequence[int], **_: Any) -> Any:
    sizes = dict(zip(broadcast_dimensions, a.shape))
    return np.broadcast_to(a.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _sliced(a: Any, *, start_indices: Any, limit_indices: Any, strides: Any) -> Any:
    return a[tuple(map(slice, start_indices, limit_indices, strides or [1] * a.ndim))]


def _window(a: Any, starts: Sequence[Any], sizes: Sequence[int]) -> tuple[slice, ...]:
    """Moved inside the array."""
    inside = [min(max(int(start), 0), whole - size) for start, whole, size in zip(starts, a.shape, sizes)]
    return tuple(slice(start, start + size) for start, size in zip(inside, sizes))


def _updated(a: Any, new: Any, *starts: Any) -> Any:
    a = np.array(a)
    a[_window(a, starts, new.shape)] = new
    return a


def _padded(a: Any, value: Any, *, padding_config: Any) -> Any:
    for axis, (low, high, between) in enumerate(padding_config):
        places = low + np.arange(a.shape[axis]) * (between + 1)
        size = low + high + a.shape[axis] + max(a.shape[axis] - 1, 0) * between
        rows, kept = np.moveaxis(a, axis, 0), (places >= 0) & (places < size)
        longer = np.full((size, *rows.shape[1:]), value)
        longer[places[kept]] = rows[kept]
        a = np.moveaxis(longer, 0, axis)
    return a


def _product(a: Any, b: Any, *, dimension_numbers: Any, **_: Any) -> Any:
    (summed_a, summed_b), (batch_a, batch_b) = dimension_numbers
    left, right = list(string.ascii_lowercase[: a.ndim]), list(string.ascii_uppercase[: b.ndim])
    for i, j in zip((*summed_a, *batch_a), (*summed_b, *batch_b)):
        right[j] = left[i]
    result = [left[i] for i in batch_a] + [axis for axis in left + right if (axis in left) != (axis in right)]
    return np.einsum(f"{''.join(left)},{''.join(right)}->{''.join(result)}", a, b)


def _reduction(function: np.ufunc, end: str | None = None) -> Rule:
    def reduce(a: Any, *, axes: Sequence[int], **_: Any) -> Any:
        if end is None or a.size:
            return function.reduce(a, tuple(axes), a.dtype)
        limit = {"min": -np.inf, "max": np.inf}[end] if a.dtype.kind == "f" else getattr(np.iinfo(a.dtype), end)
        return function.reduce(a, tuple(axes), initial=limit)

    return reduce


def _running(function: np.ufunc) -> Rule:
    def accumulate(a: Any, *, axis: int, reverse: bool) -> Any:
        return np.flip(function.accumulate(np.flip(a, axis), axis), axis) if reverse else function.accumulate(a, axis)

    return accumulate


def _cells(a: Any, indices: Any, numbers: Sequence[Any], shape: Sequence[int]) -> tuple[tuple[Any, ...], Any]:
    """For a gather's result or a scatter's updates, of that `shape`: their cells in `a`, and if those fit in it.

    Windows that do not fit are moved inside.
    """
    window_axes, collapsed, indexed, batched, batched_indices = numbers
    grid = np.indices(shape, sparse=True)
    outer = [axis for axis in range(len(shape)) if axis not in window_axes]
    spanned = dict(zip((axis for axis in range(a.ndim) if axis not in (*collapsed, *batched)), window_axes))
    cells: list[Any] = [grid[spanned[axis]] if axis in spanned else 0 for axis in range(a.ndim)]
    fits = np.True_
    for axis, start in zip(indexed, np.moveaxis(indices.astype(np.int64), -1, 0)):
        start = np.expand_dims(start, tuple(window_axes))
        inside = np.clip(start, 0, a.shape[axis] - (shape[spanned[axis]] if axis in spanned else 1))
        cells[axis], fits = cells[axis] + inside, fits & (inside == start)
    for axis, of_indices in zip(batched, batched_indices):
        cells[axis] = grid[outer[of_indices]]
    return tuple(np.broadcast_to(cell, shape) for cell in cells), np.broadcast_to(fits, shape)


def _gathered(
    a: Any, indices: Any, *, dimension_numbers: Any, slice_sizes: Any, mode: Any, fill_value: Any, **_: Any
) -> Any:
    window_axes, collapsed, _, batched, _ = dimension_numbers
    sizes = [size for axis, size in enumerate(slice_sizes) if axis not in (*collapsed, *batched)]
    shape = list(indices.shape[:-1])
    for axis, size in zip(window_axes, sizes):
        shape.insert(axis, size)
    cells, fits = _cells(a, indices, dimension_numbers, shape)
    found = np.broadcast_to(a[cells], shape)
    return np.where(fits, found, fill_value) if mode == lax.GatherScatterMode.FILL_OR_DROP else found


def _scatter(function: np.ufunc | None) -> Rule:
    def scatter(a: Any, indices: Any, new: Any, *, dimension_numbers: Any, mode: Any, **_: Any) -> Any:
        cells, fits = _cells(a, indices, dimension_numbers, new.shape)
        kept, flat = fits | (mode == lax.GatherScatterMode.CLIP), np.array(a).ravel()
        places = np.broadcast_to(np.ravel_multi_index(cells, a.shape) if a.ndim else 0, new.shape)[kept]
        (np.put if function is None else function.at)(flat, places, new[kept])
        return flat.reshape(a.shape)

    return scatter


def _factorised(a: Any) -> tuple[Any, Any, Any]:
    from scipy.linalg import get_lapack_funcs

    factors, pivots, _ = get_lapack_funcs("getrf", (a,))(a)
    order = np.arange(len(a))
    for i, pivot in enumerate(pivots):
        order[[i, pivot]] = order[[pivot, i]]
    return factors, pivots, order


def _solved(
    a: Any, b: Any, *, left_side: bool, lower: bool, transpose_a: bool, conjugate_a: bool, unit_diagonal: bool
) -> Any:
    from scipy.linalg import get_blas_funcs

    options = dict(side=not left_side, lower=lower, trans_a=transpose_a, diag=unit_diagonal)
    solve = functools.partial(get_blas_funcs("trsm", (a, b)), 1, **options)
    return (
        np.vectorize(solve, [b.dtype], signature="(k,k),(m,n)->(m,n)")(a.conj() if conjugate_a else a, b)
        if b.size
        else b
    )


ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in "add sub mul neg abs eq ne lt le gt ge xor".split()},  # noqa: SIM905
    **{name: getattr(np, name) for name in "exp exp2 expm1 log log2 log1p sqrt sin cos tan tanh".split()},  # noqa: SIM905
    **{name: getattr(np, name) for name in "floor ceil sign square real imag conj nextafter".split()},  # noqa: SIM905
    "add_any": operator.add,
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "div": _divide,
    "rem": np.fmod,
    "pow": np.power,
    "max": np.maximum,
    "min": np.minimum,
    "atan2": np.arctan2,
    "is_finite": np.isfinite,
    "erf": np.vectorize(math.erf, [float]),
    "erfc": np.vectorize(math.erfc, [float]),
    "lt_to": lambda a, b: (a < b) | ((a == a) & (b != b)),  # in a total order, NaN is last
    "le_to": lambda a, b: (a <= b) | (b != b),
    "rsqrt": lambda a: 1 / np.sqrt(a),
    "logistic": lambda a: 1 / (1 + np.exp(-a)),
    "clamp": lambda low, a, high: np.minimum(np.maximum(a, low), high),
    "shift_left": operator.lshift,
    "shift_right_logical": functools.partial(_shifted_right, "u"),
    "shift_right_arithmetic": functools.partial(_shifted_right, "i"),
    "select_n": _selected,
    "stop_gradient": lambda a: a,
    "copy": lambda a: a,
}

RULES: dict[str, Rule] = {
    "platform_index": lambda *, platforms: next(i for i, own in enumerate(platforms) if own is None or "cpu" in own),
    "lu": np.vectorize(_factorised, signature="(m,n)->(m,n),(k),(m)"),
    "triangular_solve": _solved,
    "integer_pow": lambda a, *, y: a**y,
    "polynomial": lambda x, *terms, **_: functools.reduce(lambda total, term: total * x + term, reversed(terms)),
    "round": _rounded,
    "convert_element_type": _converted,
    "bitcast_convert_type": lambda a, *, new_dtype: np.ascontiguousarray(a).view(new_dtype),
    "broadcast_in_dim": _broadcast,
    "iota": lambda *, shape, dimension, **_: np.indices(shape)[dimension],
    "reshape": lambda a, *, new_sizes, dimensions, **_: a.transpose(dimensions or range(a.ndim)).reshape(new_sizes),
    "squeeze": lambda a, *, dimensions: np.squeeze(a, tuple(dimensions)),
    "transpose": lambda a, *, permutation: a.transpose(permutation),
    "rev": lambda a, *, dimensions: np.flip(a, tuple(dimensions)),
    "tile": lambda a, *, reps: np.tile(a, reps),
    "concatenate": lambda *arrays, dimension: np.concatenate(arrays, dimension),
    "stack": lambda *arrays, axis: np.stack(arrays, axis),
    "unstack": lambda a, *, axis: list(np.moveaxis(a, axis, 0)),
    "split": lambda a, *, sizes, axis: np.split(a, np.cumsum(sizes)[:-1], axis),
    "slice": _sliced,
    "pad": _padded,
    "dynamic_slice": lambda a, *starts, slice_sizes: a[_window(a, starts, slice_sizes)],
    "dynamic_update_slice": _updated,
    "gather": _gathered,
    "scatter": _scatter(None),
    "scatter-add": _scatter(np.add),
    "scatter-max": _scatter(np.maximum),
    "scatter-min": _scatter(np.minimum),
    "dot_general": _product,
    "reduce_sum": _reduction(np.add),
    "reduce_prod": _reduction(np.multiply),
    "reduce_and": _reduction(np.bitwise_and),
    "reduce_or": _reduction(np.bitwise_or),
    "reduce_max": _reduction(np.maximum, "min"),
    "reduce_min": _reduction(np.minimum, "max"),
    "argmax": lambda a, *, axes, **_: np.argmax(a, axes[0]),
    "argmin": lambda a, *, axes, **_: np.argmin(a, axes[0]),
    "cumsum": _running(np.add),
    "cummax": _running(np.maximum),
    "cummin": _running(np.minimum),
}
