"""The infection's direction and growth along the disease-free process, as a model to simulate."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ..model.equations import Equations, Named, Noise, State
from ..model.model import Model, altered, structure_of, with_structure
from ..model.structure import Brownian
from ..paths import boundary
from ..paths.logspace import to_log
from ..paths.noise import Request, by_name, increments
from ..paths.schemes import Scheme, ito_shift, log_states, take_step
from ..paths.walkers import Halved
from .disease_free import DiseaseFree, phases

_PHASE, _SPAN = "phase of the path", "span of the phases"
_LOG_EULER = Scheme("log-euler", corrected=False, logarithmic=True)  # only weak order matters here


@dataclasses.dataclass(frozen=True)
class _Linearised:
    """The hosts' equations without infection, and the infected states' to first order, in Itô's form."""

    equations: Equations
    infected: tuple[str, ...]
    shifted: tuple[Brownian, ...]  # the noises of a Stratonovich model

    def _both(self, t: Array, x: State, p: Any) -> tuple[State, Noise]:
        free = {name: jnp.zeros_like(value) if name in self.infected else value for name, value in x.items()}
        drift, diffusion = self.equations.at(t + p[_PHASE] * p[_SPAN], free, p)

        def terms(infected: State) -> tuple[State, Noise]:
            y = free | infected
            f, g = drift(y), diffusion(y)
            shift = ito_shift(diffusion, y, g, self.shifted)
            return {name: rate + shift[name] if name in shift else rate for name, rate in f.items()}, g

        at, direction = ({name: state[name] for name in self.infected} for state in (free, x))
        (f, g), (df, dg) = jax.jvp(terms, (at,), (direction,))

        def mixed(values: State, slopes: State) -> State:
            return {name: slopes[name] if name in self.infected else value for name, value in values.items()}

        return mixed(f, df), {j: mixed(g[j], dg[j]) for j in g}

    def drift(self, t: Array, x: State, p: Any) -> State:
        return self._both(t, x, p)[0]

    def diffusion(self, t: Array, x: State, p: Any) -> Noise:
        return self._both(t, x, p)[1]


def linearised(model: Model, free: DiseaseFree) -> Model:
    structure = structure_of(model)
    noises = structure.noises if model.calculus == "stratonovich" else ()
    equations = _Linearised(Equations(model.drift, model.diffusion), model.infected, noises)
    size = sum(free.x[name].size for name in model.infected)
    linear = altered(
        model,
        drift=equations.drift,
        diffusion=equations.diffusion,
        params=Named({**model.params, _PHASE: jnp.zeros(()), _SPAN: free.span}),
        initial=Named({k: jnp.full_like(v, size**-0.5) if k in model.infected else v for k, v in free.x.items()}),
        infected=(),
        signed=(*model.signed, *model.infected),
        calculus="ito",
        _starts=(),
    )
    unsigned, logs = (
        tuple(k for k in names if k not in model.infected) for names in (structure.unsigned, structure.log_states)
    )
    return with_structure(linear, unsigned=unsigned, log_states=logs, flows=())


def vary_phase(index: Array) -> State:
    """Paths start at different times, so that together they see every season, whatever its period."""
    return {_PHASE: phases(index)}


class Sums(NamedTuple):
    y: State
    growth: Array  # the integral of the growth rate after the burn-in
    trend: Array  # its second half less its first
    variance: Array  # of the logarithm of the infected


class Growth(eqx.Module):
    """Averages the drift of ln‖infected‖ (the Furstenberg–Khasminskii formula), keeping the norm at 1.

    The noise's own term has mean zero, and is left out; that removes most of the variance.
    """

    infected: tuple[str, ...] = eqx.field(static=True)
    burn_in: Array
    t_end: Array

    def requests(self, model: Model) -> Request:
        return increments(structure_of(model).noises)

    def begin(self, model: Model) -> Sums:
        y = {name: to_log(x) if name in log_states(model, _LOG_EULER) else x for name, x in model.initial.items()}
        return Sums(y, *[jnp.zeros(())] * 3)

    def advance(self, model: Model, walk: Sums, t: Array, h: Array, dw: Array) -> Sums:
        noises, v = structure_of(model).noises, walk.y
        step = take_step(model, _LOG_EULER, v, t, h, by_name(noises, dw))
        variance = jnp.zeros(())
        rate = sum(((v[name] * step.drift[name]).sum() for name in self.infected), variance)
        for j in noises:
            g = {name: term for name, term in step.noise[j.name].items() if name in self.infected}
            radial = [v[name] * term if j.shape else (v[name] * term).sum() for name, term in g.items()]
            variance += jnp.square(sum(radial, jnp.zeros(()))).sum()
            rate += sum(0.5 * jnp.square(term).sum() for term in g.values())
        y = {name: step.base[name] + change for name, change in step.change.items()}
        y = boundary.held_at_zero(
            y, [name for name in y if name not in (*model.signed, *log_states(model, _LOG_EULER))]
        )
        unit = lax.rsqrt(sum(jnp.square(y[name]).sum() for name in self.infected))
        weight = jnp.where(t + h / 2 > self.burn_in, h / (self.t_end - self.burn_in), 0)
        gain = (rate - variance) * weight
        return Sums(
            y | {name: y[name] * unit for name in self.infected},
            walk.growth + gain,
            walk.trend + jnp.where(2 * t + h > self.burn_in + self.t_end, gain, -gain),
            walk.variance + variance * weight,
        )

    def observe(self, model: Model, walk: Sums, t: Array) -> Array:
        return jnp.stack([walk.growth, walk.trend, walk.variance])


class Extrapolated(Halved):
    """Observes the growth rate at step zero, its trend, the variance, and the change with the step."""

    def observe(self, model: Model, walk: Any, t: Array) -> Any:
        coarse, fine = super().observe(model, walk, t)
        return jnp.stack([2 * fine[0] - coarse[0], fine[1], fine[2], coarse[0] - fine[0]])
