"""The fitted values, on the scale that the search uses."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ..base import checks
from ..base.errors import JaxepiError, require_known
from ..model.model import Model

_RANGE = 14.0  # without bounds, the search stays within e¹⁴ times the first guess, either way


class Scale(NamedTuple):
    """A positive value is searched as its logarithm, and any other in units of its first guess."""

    names: tuple[str, ...]
    units: tuple[float | None, ...]  # None for a logarithm

    def values(self, theta: Any, xp: Any = jnp) -> dict[str, Any]:
        return {k: xp.exp(z) if unit is None else z * unit for k, unit, z in zip(self.names, self.units, theta)}

    def value(self, i: int, z: Any) -> Any:
        unit = self.units[i]
        return np.exp(z) if unit is None else z * unit


class Unknowns(NamedTuple):
    scale: Scale
    start: np.ndarray
    low: np.ndarray  # of the search
    high: np.ndarray
    bounds: list[tuple[float, float]]  # of the values themselves


def _bounds(given: Any, name: str, default: tuple[float, float]) -> tuple[float, float]:
    try:
        low, high = (fallback if end is None else float(end) for end, fallback in zip(given, default, strict=True))
    except (TypeError, ValueError):
        low = high = np.nan
    if not low < high:
        raise JaxepiError(f"The bounds of {name!r} must be (low, high) with low < high, not {given!r}.")
    return low, high


def make_unknowns(model: Model, fit: Any, bounds: Mapping[str, Any] | None) -> Unknowns:
    names, current = checks.names(fit, "fit"), {**model.params, **model.initial}
    if not names:
        raise JaxepiError("fit is empty. Name the parameters to fit, such as fit=['sigma'].")
    require_known(names, current, "parameter", "fit")
    if bounds is not None and not isinstance(bounds, Mapping):
        raise JaxepiError("bounds must be a dict, such as {'sigma': (0.1, 2)}.")
    require_known(bounds or {}, names, "fitted parameter", "bounds")
    found = []
    for name in names:
        if np.ndim(current[name]):
            raise JaxepiError(f"{name!r} is an array. Fit a factor on it, or give its elements names of their own.")
        guess = float(current[name])
        low, high = _bounds((bounds or {}).get(name, (None, None)), name, (0 if guess >= 0 else -np.inf, np.inf))
        if low < 0 and (name in (*model.nonnegative, *model.transmission, *set(model.states) - set(model.signed))):
            raise JaxepiError(f"{name!r} cannot be negative, so its lower bound must be 0 or more, not {low:g}.")
        guess = float(np.clip(guess or 0.1, low, high))
        unit = None if low >= 0 else abs(guess) or 1.0
        with np.errstate(divide="ignore"):
            start, first, last = np.log([guess, low, high]) if unit is None else np.array([guess, low, high]) / unit
        reach = _RANGE if unit is None else np.exp(_RANGE)
        found.append((unit, start, max(first, start - reach), min(last, start + reach), (low, high)))
    units, starts, lows, highs, ends = zip(*found)
    return Unknowns(Scale(names, units), np.array(starts), np.array(lows), np.array(highs), list(ends))
