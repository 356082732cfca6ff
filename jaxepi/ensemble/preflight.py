"""Looks at a study's first step before any long work."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..base import checks
from ..base.errors import JaxepiError
from ..model.equations import State
from ..model.model import Model, assign, cast, coefficients, require_signs, start
from ..paths.schemes import Scheme, logged
from .design import Design

QUICKLY_COMPILED = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
_MOST_POINTS = 4096
_FEW_DIGITS = 256  # a step of fewer units in the last place than this loses over 0.2% to rounding
_LONG = 16384  # steps over which rounding alone may add up to 0.1% of a state


class Outlook(NamedTuple):
    compensate: bool  # float32 needs Kahan summation here
    notes: list[str]


@QUICKLY_COMPILED
def _first_step(model: Model, varied: State, index: Any) -> tuple[State, State, State]:
    """The start, its drift, and its noise's variance per unit of time."""

    def one(values: State, _: Any) -> tuple[State, State, State]:
        mine = assign(cast(model), values)
        x = start(mine)
        drift, diffusion = coefficients(mine, 0.0, x)
        g = diffusion(x).values()
        return (
            x,
            drift(x),
            {k: sum((terms[k] ** 2 for terms in g if k in terms), jnp.zeros_like(x[k])) for k in x},
        )

    return jax.vmap(one)(varied, index)


def needs_compensation(steps: int, dtype: str) -> bool:
    return dtype == "float32" and steps > _LONG


def look_ahead(model: Model, design: Design, scheme: Scheme, dt: float, steps: int, dtype: str) -> Outlook:
    index = np.linspace(0, design.points - 1, min(design.points, _MOST_POINTS)).astype(np.int64)
    varied = design.at(model, index)
    with checks.on_host():
        x, f, variance = jax.device_get(_first_step(model, varied, index))
    require_signs(model, x)
    compensate, notes = needs_compensation(steps, dtype), []
    for name in model.states:
        bad = ~np.isfinite(x[name] + f[name] + variance[name]).reshape(len(index), -1).all(1)
        if bad.any():
            at = "".join(f", {k} = {v[bad.argmax()]}" for k, v in varied.items())
            raise JaxepiError(f"The equation of {name!r} is not finite at the start{at}. Look for a division by zero.")
        if np.abs(x[name]).max() > np.finfo(dtype).max:
            raise JaxepiError(f"The initial value of {name!r} is too large for float32. Use dtype='float64'.")
        move = np.abs(f[name]) * dt + np.sqrt(variance[name] * dt)
        compensate |= ((move > 0) & (move < _FEW_DIGITS * np.finfo(np.float32).eps * np.abs(x[name]))).any()
        if name not in (*model.signed, *logged(model, scheme)):
            share = np.max(-f[name] * dt / np.where(x[name] > 0, x[name], np.inf))
            if share > 0.5:
                notes.append(
                    f"The step dt = {dt:g} is too coarse: the first step removes {share:.0%} of {name!r}. "
                    f"Use dt = {dt * 0.05 / share:.1g} or less."
                )
    return Outlook(bool(compensate) and dtype == "float32", notes)
