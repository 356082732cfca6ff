"""How the invasion rate depends on the parameters."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base import checks
from ..base.errors import JaxepiError, require_known, suggests_keywords
from ..base.estimate import Estimate
from ..model.model import Model, assign, cast, require_model
from ..paths.averages import Placement, place
from ..paths.noise import seed_words
from ..xla import devices
from ..xla.forward_mode import value_and_slopes
from .invasion import PATHS, invasion, invasion_rate, is_exact

_RUNS = 16


def report_dtype(dtype: Any) -> str:
    """Reports have their digits right by default, wherever float64 is cheap."""
    return "float64" if dtype is None and devices.loop_shape() == "tiled" else checks.float_type(dtype)


@suggests_keywords
def critical_value(
    model: Model,
    name: str,
    *,
    bracket: tuple[float, float],
    paths: int = PATHS,
    seed: int = 0,
    dtype: Any = None,
) -> Estimate:
    """The value of the parameter `name` at which the invasion rate is zero.

    The rate must have opposite signs at the ends of `bracket`. Every value is tried on the same
    noise, and the standard error is the rate's, divided by its slope.
    """
    from scipy.optimize import brentq

    require_model(model, infected_for="critical_value")
    require_known([name], [*model.params, *model.initial], "parameter")
    ends = checks.numbers(bracket, "bracket")
    if ends.shape != (2,) or ends[0] >= ends[1]:
        raise JaxepiError(f"bracket must be (low, high) with low < high, not {bracket}.")

    @functools.cache
    def rate(value: float) -> Estimate:
        found = invasion_rate(model.replace(**{name: value}), paths=paths, seed=seed, dtype=report_dtype(dtype))
        return Estimate(float(found.value), float(found.stderr))

    low, high = map(rate, ends)
    if not low.value * high.value <= 0:
        raise JaxepiError(
            f"The invasion rate does not change sign in the bracket: it is {low} at {name} = {ends[0]:g} and "
            f"{high} at {ends[1]:g}. Widen the bracket; or {name} cannot tip this model."
        )

    def resolved(value: float) -> float:  # no point in seeking the root more finely than its error
        return 0.0 if abs(rate(value).value) < rate(value).stderr / 10 else rate(value).value

    root = brentq(resolved, *ends, xtol=1e-12, rtol=1e-10)
    if not rate(root).stderr:
        return Estimate(root, 0.0)
    left, right = np.clip(root + np.array([-0.03, 0.03]) * (abs(root) or ends[1] - ends[0]), *ends)
    slope = (rate(right).value - rate(left).value) / (right - left)
    return Estimate(root, rate(root).stderr / abs(slope) if slope else np.inf)


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def _slopes(model: Model, key: Array, paths: int, exact: bool | None, placement: Placement) -> Array:
    model = cast(model)

    def rate(nudges: Array) -> Array:
        moved = {k: v * (1 + z) if v.ndim else v + z for (k, v), z in zip(model.params.items(), nudges)}
        return invasion(assign(model, moved), key, paths, exact, placement).rate

    return value_and_slopes(rate, jnp.zeros(len(model.params)))[1]


@suggests_keywords
def sensitivity(model: Model, *, paths: int = 512, seed: int = 0, dtype: Any = None) -> dict[str, Estimate]:
    """The derivative of the invasion rate in each parameter.

    For an array it is the derivative in a factor on all its elements; `jax.grad` gives each
    element's. A simulated derivative's error comes from sixteen runs that share the paths out.
    """
    require_model(model, infected_for="sensitivity")
    count, seed = checks.count(paths, "paths", 2 * _RUNS, 2**30) // _RUNS, checks.count(seed, "seed", 0, 2**58)
    with checks.precision(report_dtype(dtype)):
        exact = is_exact(model)
        if not model.params:
            return {}
        runs = np.array(
            [
                _slopes(model, seed_words(_RUNS * seed + i), count, exact, place(model, count))
                for i in range(1 if exact else _RUNS)
            ]
        )
    errors = np.zeros(runs.shape[1]) if exact else np.maximum(runs.std(0, ddof=1) / np.sqrt(_RUNS), 1e-9)
    return {name: Estimate(float(v), float(e)) for name, v, e in zip(model.params, runs.mean(0), errors)}
