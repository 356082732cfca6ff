"""The growth of a small infection along a random disease-free process, as a walker."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from ..model.equations import State
from ..model.model import Model, structure_of
from ..paths import boundary
from ..paths.logspace import to_log
from ..paths.noise import Request, by_name, increments
from ..paths.schemes import Scheme, Step, clippable_states, log_states, take_step
from ..paths.time_grid import TimeGrid
from ..paths.walkers import Halved, Pair

_LOG_EULER = Scheme("log-euler", corrected=False, logarithmic=True)  # only weak order matters here


class Sums(NamedTuple):
    y: State
    growth: Array  # the mean growth rate after the burn-in
    trend: Array  # its second half less its first
    variance: Array  # of the logarithm of the infected


class Growth(eqx.Module):
    """Averages the drift of ln‖infected‖ (the Furstenberg–Khasminskii formula), keeping the norm at 1.

    The noise's own term has mean zero, and is left out; that removes most of the variance.
    It walks a `small_infection`, whose infected states are named here.
    """

    infected: tuple[str, ...] = eqx.field(static=True)
    burn_in: Array  # this and `t_end` are in the loop's time
    t_end: Array
    duration: Array  # between them, in the model's time
    time: TimeGrid | Array  # the model's time: the seasons' grid, or one at which its rates have become constant
    rescaled: State | None  # which hosts grow or dwindle without end; they are scaled back to their first size

    def requests(self, model: Model) -> Request:
        return increments(structure_of(model).noises)

    def begin(self, model: Model) -> Sums:
        y = {name: to_log(x) if name in log_states(model, _LOG_EULER) else x for name, x in model.initial.items()}
        return Sums(y, *[jnp.zeros(())] * 3)

    def advance(self, model: Model, walk: Sums, t: Array, h: Array, dw: Array) -> Sums:
        time, length, dw = self.time.step(t, h, dw) if isinstance(self.time, TimeGrid) else (self.time, h, dw)
        step = take_step(model, _LOG_EULER, walk.y, time, length, by_name(structure_of(model).noises, dw))
        rate, variance = self._rate(model, walk.y, step)
        y = {name: step.base[name] + change for name, change in step.change.items()}
        y = boundary.held_at_zero(y, clippable_states(model, _LOG_EULER))
        weight = jnp.where(t + h / 2 > self.burn_in, length / self.duration, 0)
        gain = rate * weight
        return Sums(
            y | self._normalised(walk.y, y) | self._scaled_back(model, step.x, y),
            walk.growth + gain,
            walk.trend + jnp.where(2 * t + h > self.burn_in + self.t_end, gain, -gain),
            walk.variance + variance * weight,
        )

    def observe(self, model: Model, walk: Sums, t: Array) -> Array:
        return jnp.stack([walk.growth, walk.trend, walk.variance])

    def _rate(self, model: Model, v: State, step: Step) -> tuple[Array, Array]:
        """The drift and the variance of ln‖v‖."""
        variance = jnp.zeros(())
        rate = sum(((v[name] * step.drift[name]).sum() for name in self.infected), variance)
        for noise in structure_of(model).noises:
            g = {name: term for name, term in step.noise[noise.name].items() if name in self.infected}
            radial = [v[name] * term if noise.shape else (v[name] * term).sum() for name, term in g.items()]
            variance += jnp.square(sum(radial, jnp.zeros(()))).sum()
            rate += sum(0.5 * jnp.square(term).sum() for term in g.values())
        return rate - variance, variance

    def _normalised(self, before: State, y: State) -> State:
        if sum(y[name].size for name in self.infected) == 1:  # no direction to follow, so no step is too long
            return {name: before[name] for name in self.infected}
        unit = lax.rsqrt(sum(jnp.square(y[name]).sum() for name in self.infected))
        return {name: y[name] * unit for name in self.infected}

    def _scaled_back(self, model: Model, x: State, y: State) -> State:
        if self.rescaled is None:
            return {}
        total, first = (
            sum((mask * state[k]).sum() for k, mask in self.rescaled.items()) for state in (x, model.initial)
        )
        shrinkage = 0.1 * jnp.log(first / total)
        logs = log_states(model, _LOG_EULER)
        return {
            name: y[name] + mask * shrinkage if name in logs else y[name] * jnp.exp(mask * shrinkage)
            for name, mask in self.rescaled.items()
        }


class Extrapolated(Halved):
    """Observes the growth rate at step zero, its trend, the variance, and the change with the step."""

    def observe(self, model: Model, walk: Pair, t: Array) -> Array:
        coarse, fine = super().observe(model, walk, t)
        return jnp.stack([2 * fine[0] - coarse[0], fine[1], fine[2], coarse[0] - fine[0]])
