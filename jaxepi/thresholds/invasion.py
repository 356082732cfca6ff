"""The invasion rate: the top Lyapunov exponent of the infected states at the disease-free state."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..base import checks
from ..base.errors import suggests_keywords, warn
from ..base.estimate import Estimate
from ..model.model import Model, cast, require_model, structure_of
from ..model.roots import Packing
from ..paths.averages import PathRange, Placement, averages, place
from ..paths.clock import equal_segments
from ..paths.noise import seed_words, words
from ..xla.forward_mode import in_forward_mode
from .disease_free import (
    DiseaseFree,
    disease_free,
    hosts,
    jacobian,
    noise_jacobians,
    noise_vectors,
    require_state,
)
from .linear import product, top_rate
from .lyapunov import Extrapolated, Growth, linearised, vary_phase

PATHS = 4096
_STEP = 0.1  # in units of the fastest rate
_STEPS = 4096  # at least; where the hosts relax slowly there are more, on fewer paths
_LONGEST = 64  # times `_STEPS`
_RELAXATIONS = 40  # of the slowest host in a run, a quarter of which is burn-in


class Invasion(NamedTuple):
    rate: Array
    stderr: Array
    variance: Array  # of ln(infected), per unit of time
    trend: Array  # the part of `stderr` that comes from a run too short to settle


@jax.jit
def _closed_form(model: Model, free: DiseaseFree) -> tuple[Invasion, Array]:
    """The rate if the hosts rest and the linear system's matrices commute, and whether they do."""
    model = cast(model)
    a, b = jacobian(model, 0.0, free.x, model.infected), noise_jacobians(model, 0.0, free.x, model.infected)
    rate, projection = top_rate(a if model.calculus == "stratonovich" else a - 0.5 * product(b, b).sum(0))
    trace = jnp.trace(projection)
    along = jnp.trace(product(b, projection), axis1=1, axis2=2) / jnp.where(trace != 0, trace, 1)
    # Commuting with two generic mixtures of the noises is commuting with each.
    mixtures = jnp.tensordot(jnp.cos(jnp.outer(jnp.array([1.0, 2.3]), jnp.arange(len(b)))), b, 1, precision="highest")
    pairs = jnp.stack([a, mixtures[1]])
    left, right = product(pairs, mixtures[0]), product(mixtures[0], pairs)
    tolerance = 100 * jnp.finfo(a.dtype).eps
    exact = (jnp.abs(left - right) <= tolerance * product(jnp.abs(pairs), jnp.abs(mixtures[0]))).all()
    if names := hosts(model):
        size = jnp.abs(Packing(free.x, names).pack(free.x)).max() * jnp.sqrt(free.rate)
        exact &= (jnp.abs(noise_vectors(model, 0.0, free.x, names)) <= tolerance * size).all()
    zero = jnp.zeros(())
    return Invasion(rate, zero, jnp.square(along).sum(), zero), exact & (not structure_of(model).depends_on_time)


def _run_length(model: Model, free: DiseaseFree) -> Array:
    """How many times `_STEPS` the hosts need to forget where they started."""
    names = hosts(model)
    if not names:
        return jnp.int32(1)
    rates = jnp.abs(jnp.diag(jacobian(model, 0.0, free.x, names)))
    moving = (Packing(free.x, names).pack(free.x) != 0) | (noise_vectors(model, 0.0, free.x, names) != 0).any(0)
    slowest = jnp.where(moving & (rates > 1e-6 * free.rate), rates, free.rate).min()
    needed = _RELAXATIONS * free.rate / (slowest * _STEP * _STEPS)
    return lax.stop_gradient(jnp.clip(jnp.ceil(needed), 1, 16)).astype(jnp.int32)


def _average(
    model: Model, free: DiseaseFree, key: Array, paths: Array, length: Array, placement: Placement
) -> Invasion:
    t_end, count = (
        length * (_STEP * _STEPS) / free.rate,
        jnp.minimum(paths, jnp.maximum(paths // length, placement.width)),
    )
    walker = Extrapolated(Growth(model.infected, t_end / 4, t_end))
    clock, draw = equal_segments(t_end, 1, length * _STEPS), PathRange(key, jnp.asarray(words(0)), count)
    vary = vary_phase if structure_of(model).depends_on_time else None
    (mean,), (variance,) = averages(linearised(model, free), walker, clock, draw, placement, vary)
    (rate, trend, _, halving), noise = lax.stop_gradient(mean), variance / jnp.maximum(count - 1, 1)
    unsettled = jnp.maximum(trend**2 - 6 * noise[1], 0)
    rounding = jnp.finfo(mean.dtype).eps * (length * _STEPS / 4 * jnp.abs(rate) + 8 * free.rate)
    # What extrapolation leaves of the step's bias is taken as a fifth of what it removed.
    stderr = jnp.sqrt(noise[0] + unsettled + (halving / 5) ** 2 + rounding**2)
    return Invasion(mean[0], stderr, mean[2] + variance[0] * 0.75 * t_end, jnp.sqrt(unsettled))


@functools.partial(jax.jit, static_argnames="placement")
def _simulated(model: Model, free: DiseaseFree, key: Array, paths: Array, placement: Placement) -> Invasion:
    """Runs that grow fourfold until their two halves agree."""
    model = cast(model)
    first = _run_length(model, free)

    def unsettled(state: tuple[Array, Invasion]) -> Array:
        length, found = state
        return (length == first) | ((found.trend > 1e-4 * free.rate) & (length <= _LONGEST))

    def run(state: tuple[Array, Invasion]) -> tuple[Array, Invasion]:
        return 4 * state[0], _average(model, free, key, paths, state[0], placement)

    return lax.while_loop(unsettled, run, (first, Invasion(*[jnp.zeros(())] * 4)))[1]


def is_exact(model: Model) -> bool | None:
    """Whether the closed form holds, or None under jit and vmap. It refuses a model that has no rate."""
    if checks.is_traced(model):
        model = lax.stop_gradient(model)  # under grad alone, that leaves plain values
    if checks.is_traced(model):
        return None
    free = disease_free(model)
    require_state(free, invariant=True)
    exact = _closed_form(model, free)[1]
    return None if checks.is_traced(exact) else bool(exact)


def invasion(model: Model, key: Array, paths: Any, exact: bool | None, placement: Placement) -> Invasion:
    """With `exact` from `is_exact`. `jax.jvp` works on it."""
    free = disease_free(model)
    if exact is not None:
        return _closed_form(model, free)[0] if exact else _simulated(model, free, key, np.int32(paths), placement)
    known, holds = _closed_form(model, free)
    valid = free.closed & free.settled & free.invariant
    found = _simulated(model, free, key, jnp.where(holds | ~valid, 0, paths).astype(jnp.int32), placement)
    return jax.tree.map(lambda a, b: jnp.where(valid, jnp.where(holds, a, b), jnp.nan), known, found)


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def _differentiable(model: Model, key: Array, paths: int, exact: bool | None, placement: Placement) -> Invasion:
    return in_forward_mode(lambda model, key: invasion(model, key, paths, exact, placement))(cast(model), key)


@suggests_keywords
def invasion_rate(model: Model, *, paths: int = PATHS, seed: Any = 0, dtype: Any = None) -> Estimate:
    """The almost sure growth rate of ln(infected) while the infected are few.

    The infection invades if it is positive, and dies out if it is negative. It is exact, with a
    standard error of 0, where the hosts rest at a fixed point and the infected states' matrices
    commute. Elsewhere it is an average along the disease-free process, whose error includes the
    step and the burn-in. Demographic noise on the infected is left out: it has no linear part.

    `jit`, `vmap` and `grad` work. Under `jit` and `vmap`, a model without an invariant disease-free
    state gives NaN; called directly, it raises an error that says why.
    """
    require_model(model, infected_for="invasion_rate")
    count, key = checks.count(paths, "paths", 2, 2**30), seed_words(seed)
    with checks.precision(checks.float_type(dtype)):
        compute = _differentiable if checks.is_traced(model) else invasion
        found = compute(model, key, count, is_exact(model), place(model, count))
        if not checks.is_traced(found):
            if not jnp.isfinite(found.rate):
                warn("The invasion rate is not finite: the disease-free process blows up.")
            elif found.trend > 0.9 * found.stderr > 0.005 * abs(found.rate):
                warn("The disease-free process had not settled, so the invasion rate has a wide error.")
    return Estimate(found.rate, found.stderr)
