"""The disease-free state, and the infection's equations linearised there. All of it is pure JAX."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..base import checks
from ..base.errors import JaxepiError
from ..model.equations import State
from ..model.model import Model, cast, coefficients, start, structure_of
from ..model.roots import Packing, relax
from ..paths.noise import by_name
from .linear import fastest_rate

_PHASES = 4096  # times over which a model that depends on time is averaged
# In units of the fastest rate: long against seasons and interventions, and no multiple of a round period.
_SPAN = 6e3 * math.pi


class NotInvariant(JaxepiError):
    """The noise moves the infected away from zero, so that no invasion rate exists."""


def phases(index: Array) -> Array:
    """Times in (0, 1) that sample any period evenly: a low-discrepancy sequence with tapered ends."""
    u = ((index.astype(jnp.uint32) * np.uint32(0x9E3779B9) >> 8).astype(float) + 0.5) * 2.0**-24
    return jnp.where(u < 0.5, jnp.sqrt(u / 2), 1 - jnp.sqrt((1 - u) / 2))


def time_average(model: Model, span: Array, function: Callable[[Array], Any]) -> Any:
    """The long-run mean of `function(t)`, which is its value at 0 if the model ignores time."""
    if not structure_of(model).depends_on_time:
        return function(jnp.zeros(()))
    # Under a smooth window, evenly spaced times average any period that is short against the span.
    u = (np.arange(_PHASES) + 0.5) / _PHASES
    weights = np.sin(np.pi * u) ** 4 / (np.sin(np.pi * u) ** 4).sum()
    found = jax.vmap(function)(span * u)
    return jax.tree.map(lambda a: a[0] + jnp.tensordot(weights, a - a[0], 1, precision="highest"), found)


def jacobian(model: Model, t: Array | float, x: State, names: Sequence[str]) -> Array:
    """Of the drift of the states `names`, in those states."""
    packing, drift = Packing(x, names), coefficients(model, t, x)[0]
    return jax.jacfwd(lambda v: packing.pack(drift(packing.unpack(v))))(packing.pack(x))


def noise_vectors(model: Model, t: Array | float, x: State, names: Sequence[str]) -> Array:
    """[Brownian motion, element]: each one's coefficients on the states `names`."""
    noises, g = structure_of(model).noises, coefficients(model, t, x)[1](x)

    def vector(unit: Array) -> Array:
        dw = by_name(noises, unit)
        terms = {k: sum((g[j][k] * dw[j] for j in g if k in g[j]), jnp.zeros_like(x[k])) for k in names}
        return Packing(x, names).pack(terms)

    return jax.vmap(vector)(jnp.eye(sum(math.prod(j.shape) for j in noises)))


def noise_jacobians(model: Model, t: Array | float, x: State, names: Sequence[str]) -> Array:
    packing = Packing(x, names)
    return jax.jacfwd(lambda v: noise_vectors(model, t, packing.unpack(v), names))(packing.pack(x))


def rate_scale(model: Model, x: State) -> Array:
    """The fastest rate of the drift or the noise at `x`, at a few times; 1 if nothing moves."""

    def at(t: Array) -> Array:
        noise = jax.vmap(fastest_rate)(noise_jacobians(model, t, x, model.states))
        smooth = np.repeat([not j.is_root_like for j in noises], [math.prod(j.shape) for j in noises]).astype(bool)
        return jnp.maximum(fastest_rate(jacobian(model, t, x, model.states)), jnp.where(smooth, noise**2, 0).sum())

    noises = structure_of(model).noises
    rate = jnp.nanmax(
        jax.vmap(at)(jnp.array([0, 0.3, 7, 111, 2345.0] if structure_of(model).depends_on_time else [0.0]))
    )
    return lax.stop_gradient(jnp.where(rate > 0, rate, 1))


def hosts(model: Model) -> list[str]:
    """The states that are not infected, and that some equation depends on."""
    return [name for name in model.states if name not in (*model.infected, *structure_of(model).unread)]


def _cured(model: Model) -> State:
    """The start, with the infected given back to the states that infection drains.

    That keeps a closed population's size, and so picks one of its line of disease-free states.
    """
    x, names = start(model), hosts(model)
    healthy = x | {name: jnp.zeros_like(x[name]) for name in model.infected}
    drift = coefficients(model, 0.0, x)[0]
    slopes = jax.jvp(drift, (healthy,), ({k: jnp.full_like(v, k in model.infected) for k, v in x.items()},))[1]
    drains = {name: lax.stop_gradient(jnp.maximum(-slopes[name], 0)) for name in names if name not in model.signed}
    # Without transmission nothing is drained, and the first state stands for the susceptible.
    drains = {name: drain + 1e-30 * (i == 0) for i, (name, drain) in enumerate(drains.items())}
    by_element = len({x[name].shape for name in (*drains, *model.infected)}) == 1
    ill = sum(x[name] if by_element else x[name].sum() for name in model.infected)
    total = sum(drain if by_element else drain.sum() for drain in drains.values())
    return healthy | {name: x[name] + ill * (drain / total) for name, drain in drains.items()}


class DiseaseFree(NamedTuple):
    x: State
    rate: Array  # the fastest one there
    span: Array  # the time over which seasons are averaged
    settled: Array  # the hosts reach an equilibrium
    closed: Array  # the drift brings no infection in
    invariant: Array  # nor does the noise


@jax.jit
def disease_free(model: Model) -> DiseaseFree:
    """Where the hosts settle without the infection, under the drift's time average."""
    model = cast(model)
    x, names = _cured(model), hosts(model)
    span, settled = _SPAN / rate_scale(model, x), jnp.array(True)
    if names:
        packing = Packing(x, names)

        def flow(v: Array) -> Array:
            y = packing.unpack(v)
            return time_average(model, span, lambda t: packing.pack(coefficients(model, t, y)[0](y)))

        vector, settled = relax(flow, packing.pack(x), packing.mask(set(names) - set(model.signed)))
        x = packing.unpack(vector)

    def leaks(t: Array, factor: Array) -> tuple[Array, Array]:
        y = x | {name: (x[name] + 0.1) * factor for name in names}
        f = Packing(y, model.infected).pack(coefficients(model, t, y)[0](y))
        return (f != 0).any(), (noise_vectors(model, t, y, model.infected) != 0).any()

    times = span * jnp.r_[0, jnp.geomspace(1e-5, 1, 63)]
    by_drift, by_noise = jax.vmap(leaks)(times, jnp.linspace(1, 0.5, len(times)))
    return DiseaseFree(x, rate_scale(model, x), span, settled, ~by_drift.any(), ~by_noise.any())


def require_state(free: DiseaseFree, *, invariant: bool) -> None:
    """Refuse a model that has no disease-free state. Traced flags cannot be read, and give NaN instead."""
    if checks.is_traced((free.closed, free.settled, free.invariant)):
        return
    if not free.closed:
        raise JaxepiError(
            "This model has no disease-free state: the infected states change even when all of them are 0. Set "
            "imports of infection to 0, or add every state that carries the infection to `infected`."
        )
    if not free.settled:
        raise JaxepiError(
            "This model has no disease-free state: without infection its other states do not settle. "
            "Add what limits them, such as deaths or a carrying capacity."
        )
    if invariant and not free.invariant:
        raise NotInvariant(
            "The disease-free state is not invariant: the noise moves the infected states even when they are 0, "
            "so no invasion rate exists. Make that noise vanish with the infected to get one."
        )
