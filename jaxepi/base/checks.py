"""Checks of users' arguments, each of which returns the value in its plain form."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .errors import JaxepiError


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def readable(value: Any) -> np.ndarray | None:
    """Return the numbers of a value if they can be read, as they can under `grad` alone, and else None."""
    plain = jax.lax.stop_gradient(value) if is_traced(value) else value
    return None if is_traced(plain) else np.asarray(plain, np.float64)


def stand_in(value: Any) -> Any:
    """Return a plain value as it is, the numbers of a traced one if they can be read, and else typical numbers."""
    if not is_traced(value):
        return value
    found = readable(jnp.asarray(value))
    return np.full(jnp.asarray(value).shape, 0.9) if found is None else found


def numbers(value: Any, name: str) -> np.ndarray:
    """A finite float64 array."""
    if is_traced(value):
        raise JaxepiError(f"{name} must be a plain number here, not a value traced by jit, vmap or grad.")
    try:
        array = np.array(value)
    except ValueError:
        raise JaxepiError(f"{name} has rows of different lengths; make it rectangular.") from None
    if array.dtype.kind not in "iuf":
        raise JaxepiError(f"{name} must be a number or an array of numbers, not {value!r:.80}.")
    if not np.isfinite(array).all():
        raise JaxepiError(f"{name} must be finite, but it holds {array[~np.isfinite(array)].flat[0]}.")
    return array.astype(np.float64)


def number(value: Any, name: str, *, positive: bool = False, signed: bool = False) -> float:
    """One finite number, by default zero or more."""
    array = numbers(value, name)
    if array.ndim:
        raise JaxepiError(f"{name} must be one number, not an array of shape {array.shape}.")
    if (array < 0 and not signed) or (positive and array <= 0):
        raise JaxepiError(f"{name} must be {'positive' if positive else 'zero or more'}, not {array:g}.")
    return float(array)


def count(value: Any, name: str, low: int = 1, high: int = 2**62) -> int:
    """A whole number; `1e6` will do."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        value = number(value, name, signed=True)
    if value != math.floor(value) or not low <= value <= high:
        raise JaxepiError(f"{name} must be a whole number from {low} to {high:.4g}, not {value}.")
    return int(value)


def flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise JaxepiError(f"{name} must be true or false, not {value!r:.80}.")
    return bool(value)


def names(value: Any, name: str) -> tuple[str, ...]:
    """Distinct names, from one name or a list."""
    if value is None or isinstance(value, str):
        return () if value is None else (value,)
    found = tuple(value) if isinstance(value, Iterable) else (value,)
    if not all(isinstance(item, str) for item in found):
        raise JaxepiError(f"{name} must be a list of names, not {value!r:.80}.")
    return tuple(dict.fromkeys(found))


def hashable(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compiled code is cached by the function."""
    try:
        hash(function)
    except TypeError:
        return functools.wraps(function)(lambda *arguments: function(*arguments))
    return function


@contextlib.contextmanager
def numpy_promotion() -> Iterator[None]:
    """Let ranks and dtypes mix as in NumPy, whatever the user has set. The engine and its expressions rely on that.

    It also serves as a decorator.
    """
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@contextlib.contextmanager
def precision(dtype: str) -> Iterator[None]:
    """Compute in `dtype` in this thread, leaving JAX's global settings alone."""
    with jax.enable_x64(dtype == "float64"), numpy_promotion():
        yield
