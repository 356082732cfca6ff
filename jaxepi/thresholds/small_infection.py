"""A model whose infected are too few to matter, with their proportions as its infected states."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base.timeline import Timeline
from ..model.equations import Equations, Named, Noise, State
from ..model.model import Model, altered, coefficients, equations_of, structure_of, timeline_of, with_structure
from ..model.roots import Packing
from ..model.structure import Brownian
from ..paths.schemes import ito_shift
from ..xla.origin import since
from .disease_free import DiseaseFree
from .jacobians import usual_infection, vanishing

# Its extra parameters.
SIZE = "size of the infection"
FULL = "1 for the full model, 0 for its linear part"
HOSTS_MOVE = "1 if the hosts move"
_UNIT = "unit of "


@dataclasses.dataclass(frozen=True)
class _SmallInfection:
    """The equations in Itô's form at the infection SIZE × unit × x, with the infected's terms over SIZE × unit."""

    equations: Equations
    infected: tuple[str, ...]
    signed: tuple[str, ...]
    shifted: tuple[Brownian, ...]  # the noises of a Stratonovich model
    dropped: tuple[str, ...]  # the noises that have no linear part on the infected

    def _both(self, t: Array, x: State, p: Any) -> tuple[State, Noise]:
        infection = {name: x[name] * p[_UNIT + name] for name in self.infected}
        # A step may take a proportion below zero for a moment, where the equations need not hold.
        positive = {name: value if name in self.signed else jnp.abs(value) for name, value in infection.items()}
        at = {name: p[SIZE] * value for name, value in positive.items()}
        drift, diffusion = self.equations.at(t, {**x, **at}, p)

        def terms(infected: State) -> tuple[State, Noise]:
            y = {**x, **infected}
            f, g = drift(y), diffusion(y)
            shift = ito_shift(diffusion, y, g, self.shifted)
            return {name: rate + shift[name] if name in shift else rate for name, rate in f.items()}, g

        direction = {name: infection[name] - p[FULL] * positive[name] for name in self.infected}
        (f, g), (df, dg) = jax.jvp(terms, (at,), (direction,))

        def scaled(values: State, slopes: State, on_infected: bool = True) -> State:
            def term(name: str) -> Array:
                if name not in self.infected:
                    return values[name] * p[HOSTS_MOVE]
                if not on_infected:
                    return jnp.zeros_like(values[name])
                return (slopes[name] + values[name] * (p[FULL] / p[SIZE])) * (1 / p[_UNIT + name])

            return {name: term(name) for name in values}

        return scaled(f, df), {j: scaled(g[j], dg[j], j not in self.dropped) for j in g}

    def drift(self, t: Array, x: State, p: Any) -> State:
        return self._both(t, x, p)[0]

    def diffusion(self, t: Array, x: State, p: Any) -> Noise:
        return self._both(t, x, p)[1]


@dataclasses.dataclass(frozen=True)
class _HostsRate:
    rate: Callable[..., Array]
    infected: tuple[str, ...]

    def __call__(self, t: Array, x: Any, p: Any) -> Array:
        return self.rate(t, {**x, **{name: jnp.zeros_like(x[name]) for name in self.infected}}, p) * p[HOSTS_MOVE]


def _usual_size(model: Model, free: DiseaseFree) -> Array:
    return (usual_infection(model) / free.slopes.units).max()


def _tiny_size(model: Model, free: DiseaseFree) -> Array:
    """The least size at which rounding does not hide the full model's linear part, as it does in 1 − exp(−I)."""
    packing = Packing(free.slopes.x, model.infected)
    drift, _ = coefficients(model, free.seasons.nodes[0], free.slopes.x)
    usual = _usual_size(model, free)
    ladder = 10.0 ** np.arange(-30 if usual.dtype == jnp.float64 else -14, 7)

    def mismatch(size: Array) -> Array:
        infection = size * free.slopes.units
        value, slope = jax.jvp(lambda v: packing.pack(drift(packing.unpack(v))), (infection,), (infection,))
        return (jnp.abs(value - slope) / infection).max() / free.slopes.fastest

    mismatches = jnp.nan_to_num(jax.vmap(mismatch)(usual * ladder), nan=jnp.inf)
    best = jnp.maximum(mismatches, 1e-4).argmin()
    # Rounding can lose the linear part; only the model itself can dwarf it.
    by_rounding = (mismatches[best] < 0.02) & (mismatches[0] < 100)
    return usual * jnp.asarray(ladder)[jnp.where(by_rounding, best, 0)]


def sizes(model: Model, free: DiseaseFree, full: Array) -> State:
    """The parameters that make it the full model from a tiny infection where `full` is 1, and else its linear part."""
    model, free = jax.lax.stop_gradient((model, free))
    size = jnp.where(full > 0, _tiny_size(model, free), vanishing() * _usual_size(model, free))
    return {SIZE: size, FULL: full}


def small_infection(model: Model, free: DiseaseFree, values: State, proportions: Array) -> Model:
    """It starts from `free` with `proportions`. `values` are its extra parameters."""
    structure = structure_of(model)
    packing = Packing(free.slopes.x, model.infected)
    equations = _SmallInfection(
        equations_of(model),
        model.infected,
        model.signed,
        structure.noises if model.calculus == "stratonovich" else (),
        tuple(noise.name for noise in structure.noises if noise.is_root_of_infected),
    )
    units = packing.unpack(free.slopes.units)
    small = altered(
        model,
        drift=equations.drift,
        diffusion=equations.diffusion,
        params=Named({**model.params, **{_UNIT + name: units[name] for name in model.infected}, **values}),
        initial=Named({name: packing.unpack(proportions)[name] for name in model.states}),
        infected=(),
        signed=(*model.signed, *model.infected),
        calculus="ito",
        _starts=(),
    )
    among_hosts = [flow for flow in structure.flows if not {flow.source, flow.target} & set(model.infected)]
    return with_structure(
        small,
        timeline=Timeline(),
        events=(),
        unsigned=tuple(name for name in structure.unsigned if name not in model.infected),
        log_states=tuple(name for name in structure.log_states if name not in model.infected),
        flows=tuple(
            flow._replace(rate=_HostsRate(since(timeline_of(model).start, flow.rate), model.infected))
            for flow in among_hosts
        ),
    )


def real_units(small: Model, name: str) -> Array:
    """What an infected state of a `small_infection` must be multiplied by."""
    return small.params[SIZE] * small.params[_UNIT + name]


def dominant_proportions(free: DiseaseFree) -> Array:
    direction = free.slopes.direction / free.slopes.units
    direction = direction / direction.max()
    return direction / jnp.linalg.norm(direction)
