"""The first cases of an outbreak as a multi-type branching process, derived from the flows.

Each element of an infected state is a type. For a whole one, the unknown is the chance u that one such case starts a
major outbreak. For a continuous one it is θ, where an amount w does so with the chance 1 − exp(−θw). Kolmogorov's
backward equation says how these change with the time at which the case arrives.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..model.equations import State
from ..model.flows import Flow
from ..model.model import Model, flow_rate, people_of, structure_of
from ..model.roots import Packing
from ..paths.environment import guarded
from .jacobians import barely_infected
from .linear import product
from .ode import tolerances

_MOST_NEWTON_STEPS = 100
_CERTAIN = 1e8  # a θ


def whole_types(model: Model) -> np.ndarray:
    return Packing(model.initial, model.infected).mask(people_of(model).whole)


def _hazard_and_moves(model: Model, t: Array, x: State, unknown: State) -> tuple[Array, Array]:
    """Two sums whose slopes in the infected give the backward equation: what a case begets, and what it becomes."""
    people = people_of(model)
    continuous = [name for name in model.infected if name not in people.whole]

    def chance(name: str | None) -> Array | float:
        """That one more in this state starts a major outbreak."""
        if name not in model.infected:
            return 0.0
        return unknown[name] if name in people.whole else -jnp.expm1(-unknown[name])

    def weight(flow: Flow) -> Array | float:
        return sum(sign * unknown[name] for name, sign in flow.changes if name in continuous)

    begets = becomes = jnp.zeros(())
    for flow, rate in zip(people.flows, people.equations.rates(t, x, model.params, {})):
        if flow.source in model.infected and flow.source in people.whole:
            becomes += (rate * (flow.at_destinations(chance(flow.target)) - chance(flow.source))).sum()
        else:
            begets += (rate * (1 - (1 - chance(flow.target)) / (1 - chance(flow.source)))).sum()
    drift = people.equations.drift(t, x, model.params, {})
    begets += sum((unknown[name] * drift[name]).sum() for name in continuous if name in drift)
    for flow in structure_of(model).flows if structure_of(model).demographic else ():
        if flow not in people.flows:  # the chance in its diffusion approximation
            begets -= (flow_rate(model, flow, t, x) * jnp.square(weight(flow))).sum() / 2
    return begets, becomes


def backward_field(model: Model, t: Array, x: State, unknown: Array) -> Array:
    """How fast the unknowns grow as the arrival moves back in time, among the hosts of `x`."""
    x = barely_infected(model, x)
    packing = Packing(x, model.infected)
    sums = guarded(lambda y: _hazard_and_moves(model, t, y, packing.unpack(unknown)), x)
    begets, becomes = jax.jacfwd(lambda infected: sums(packing.unpack(infected)))(packing.pack(x))
    return jnp.where(whole_types(model), 1 - unknown, 1) * begets + becomes


class Root(NamedTuple):
    unknown: Array
    error: Array  # the size of Newton's last step


class _Search(NamedTuple):
    unknown: Array
    step: Array
    steps: Array
    stable: Array


def largest_root(model: Model, residual: Callable[[Array], Array], precision: float = 0) -> Root:
    """Newton's method falls to it from certain outbreaks, since the equations are concave. It has their derivatives.

    `precision` is that of the residual, as a share of the unknowns, if it is worse than rounding.
    """
    whole = whole_types(model)
    eps = float(jnp.finfo(jnp.result_type(float)).eps)

    def linearised(unknown: Array) -> tuple[Array, Array]:
        """The inverse of the residual's slope, and the residual; with each equation scaled to size 1."""
        slope, value = jax.jacfwd(lambda u: (residual(u),) * 2, has_aux=True)(unknown)
        size = jnp.abs(lax.stop_gradient(slope)).max(1)
        # A type that never ends and begets nothing has an empty row, and stays as it is.
        shift = np.eye(len(whole)) * jnp.where(size > 0, eps, 1)
        size = jnp.where(size > 0, size, 1)
        return jnp.linalg.inv(lax.stop_gradient(slope) / size[:, None] - shift), value / size

    def going(search: _Search) -> Array:
        enough = max(precision / 10, tolerances().rounding) * jnp.abs(search.unknown) + eps
        return (search.steps < _MOST_NEWTON_STEPS) & (jnp.abs(search.step) > enough).any()

    def improve(search: _Search) -> _Search:
        unknown = lax.stop_gradient(search.unknown)
        inverse, value = linearised(unknown)
        step = -product(inverse, value)
        # θ comes from far above, where a whole step would lose its digits.
        within = jnp.clip(unknown + step, jnp.where(whole, 0, unknown / 100), np.where(whole, 1, np.inf))
        return _Search(within, lax.stop_gradient(step), search.steps + 1, (inverse.sum(1) < 0).all())

    first = jnp.asarray(np.where(whole, 1, _CERTAIN), float)
    found = lax.while_loop(going, improve, _Search(first, jnp.full_like(first, jnp.inf), jnp.int32(0), jnp.array(True)))
    # An unstable root is not the largest: a continuous state grows by itself, and its θ is infinite.
    return Root(jnp.where(found.stable | whole.all(), found.unknown, jnp.nan), jnp.abs(found.step))
