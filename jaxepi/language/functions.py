"""All that an expression may call."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..base.checks import is_traced
from ..base.errors import JaxepiError


def _knots(times: Any, values: Any, extra: tuple[int, ...]) -> None:
    if np.ndim(times) != 1 or not np.ndim(values) or len(values) - len(times) not in extra:
        more = ", or one more for before the first" * (1 in extra)
        raise JaxepiError(f"A schedule needs a list of times and a list of values, one for each time{more}.")
    if not is_traced(times) and (np.diff(times) <= 0).any():
        raise JaxepiError("A schedule's times must increase.")


def step(t: Any, times: Any, values: Any) -> Any:
    """Each value holds from its time until the next. An extra first value holds before them all."""
    _knots(times, values, (0, 1))
    found, offset = values[0], len(values) - len(times)
    for i in range(len(times)):
        found = jnp.where(t >= times[i], values[i + offset], found)
    return found


def interp(t: Any, times: Any, values: Any) -> Any:
    """Straight lines between the values, and level outside the times."""
    _knots(times, values, (0,))
    found = values[0]
    for i in range(1, len(times)):
        found = found + (values[i] - values[i - 1]) * jnp.clip((t - times[i - 1]) / (times[i] - times[i - 1]), 0, 1)
    return found


def indexed(array: Any, places: list[int | slice]) -> Any:
    """Unlike NumPy, it refuses a slice that reaches past the end or is empty: such a one counts from 1 by mistake."""

    def fits(place: int | slice, size: int) -> bool:
        if isinstance(place, int):
            return -size <= place < size
        return bool(range(size)[place]) and all(abs(end or 0) <= size for end in (place.start, place.stop))

    if len(places) > np.ndim(array) or not all(map(fits, places, np.shape(array))):
        raise JaxepiError(
            f"An index is outside the shape {np.shape(array)}, or picks nothing. Count from 0; "
            "the slice 1:3 has the elements 1 and 2."
        )
    return array[tuple(places)]


def total(array: Any, axis: Any = None) -> Any:
    if axis is not None and not (type(axis) is float and axis in range(-np.ndim(array), np.ndim(array))):
        raise JaxepiError(
            f"The axis of a sum must be a whole number below {np.ndim(array)}, for the shape {np.shape(array)}; "
            "0 is the first. To add two values, write a + b."
        )
    return jnp.sum(array, None if axis is None else int(axis))


def _compare(test: Callable[..., Any]) -> Callable[..., Any]:
    return lambda a, b: jnp.where(test(a, b), 1.0, 0.0)


# Each function with its least and its greatest number of arguments.
FUNCTIONS: dict[str, tuple[Callable[..., Any], int, int]] = {
    **{
        name: (getattr(jnp, name), 1, 1)
        for name in ("exp", "log", "sqrt", "sin", "cos", "tanh", "abs", "floor", "round")
    },
    "sum": (total, 1, 2),
    "transpose": (jnp.transpose, 1, 1),
    "mod": (jnp.mod, 2, 2),
    "min": (lambda *values: functools.reduce(jnp.minimum, values), 2, 32),
    "max": (lambda *values: functools.reduce(jnp.maximum, values), 2, 32),
    "where": (lambda test, a, b: jnp.where(test != 0, a, b), 3, 3),
    "step": (step, 3, 3),
    "interp": (interp, 3, 3),
}

OPERATORS: dict[str, Callable[..., Any]] = {
    "+": jnp.add,
    "-": jnp.subtract,
    "*": jnp.multiply,
    "/": jnp.divide,
    "@": functools.partial(jnp.matmul, precision="highest"),
    "and": _compare(jnp.logical_and),
    "or": _compare(jnp.logical_or),
    "<": _compare(jnp.less),
    "<=": _compare(jnp.less_equal),
    ">": _compare(jnp.greater),
    ">=": _compare(jnp.greater_equal),
}
