"""First passage of the infected total, with the chance of a crossing between two steps.

A Brownian bridge that starts d0 above a level and ends d1 above it, with variance v in between,
touches it with probability exp(−2 d0 d1 / v). A path carries its probability of having touched
instead of a yes or no. That has less variance, and is continuous in the parameters, so its
derivative is an unbiased derivative of the probability.

Distance is measured where the noise is closest to constant: in ln x for noise that grows like x,
in √x for noise like √x, and in x for additive noise.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core import checks, guards
from ..core.equations import State
from ..core.errors import JaxepiError
from ..core.model import Model, infected_total
from . import quick
from .logspace import Lifted
from .schemes import Move, Scheme, logged

_NEVER = -1e30


class Passage(NamedTuple):
    """The last step's bridge is settled when the next begins, which spares XLA redoing the step."""

    touched: Array  # the probability, up to the start of the last step
    pending: Array  # −2 d0 / v of the last step


class Place(NamedTuple):
    """How far a path is above the level, and how that distance stretches the infected total."""

    distance: Array
    stretch: Any  # d(distance) / d(total) is stretch / shrink; apart, they save a division
    shrink: Any


class Barrier(eqx.Module):
    level: Any
    log_level: Any
    power: float = eqx.field(static=True)
    smooth: bool = eqx.field(static=True)  # where noise does not reach the total, ramp up over a step

    def begin(self) -> Passage:
        return Passage(jnp.zeros(()), jnp.full((), _NEVER))

    def place(self, model: Model, logs: tuple[str, ...], y: State) -> Place:
        """For the state `y`, in which the states in `logs` are logarithms."""
        x = Lifted.make(model, {name: y[name] for name in logs})
        total = infected_total(model, x.natural(y | x.y))
        if self.power == 0:
            return Place(total - self.level, 1.0, 1.0)
        if self.power == 0.5:
            return Place(2 * (guards.root(total) - guards.root(self.level)), 1.0, guards.root(total))
        if set(model.infected) <= set(logs):
            return Place(_log_total(model, y) - self.log_level, guards.reciprocal(total), 1.0)
        # A series for ln(total / level): good to 1e-3 within a factor e, beyond which no bridge reaches.
        unit = guards.reciprocal(total + self.level)
        s = (total - self.level) * unit
        return Place(s * (2 + s * s * (2 / 3 + s * s * (2 / 5))), unit, total * unit)

    def touched(self, passage: Passage, distance: Array) -> Array:
        chance = quick.decay(passage.pending * jnp.where(distance < 0, 0, distance))
        return jnp.where(distance <= 0, 1, passage.touched + (1 - passage.touched) * chance)

    def advance(self, model: Model, touched: Array, place: Place, move: Move, h: Array) -> Passage:
        squares = []
        for j in model._structure.noises:
            if terms := [term for name, term in move.noise[j.name].items() if name in model.infected]:
                spread = sum(terms[1:], terms[0]) if j.shape else infected_total(model, move.noise[j.name])
                squares.append(jnp.square(spread * place.stretch).sum())
        variance = sum(squares[1:], squares[0]) * h if squares else jnp.zeros(())
        ahead = jnp.where(place.distance > 0, place.distance, 0) * place.shrink
        if self.smooth:  # the last floor keeps derivatives finite, and is too small to let a path touch
            drift = infected_total(model, move.drift) * place.stretch * h
            variance = jnp.maximum(variance, drift * drift) + jnp.square(1e-5 * ahead)
        return Passage(touched, -2 * ahead * place.shrink * guards.reciprocal(variance + 1e-30))


def _log_total(model: Model, y: State) -> Array:
    values = [y[name] for name in model.infected]
    if len(values) == 1 and values[0].ndim == 0:
        return values[0]
    top = lax.stop_gradient(jnp.stack([value.max() for value in values]).max())
    return top + jnp.log(sum(jnp.exp(value - top).sum() for value in values))


def checked_level(model: Model, scheme: Scheme, level: Any, dtype: str) -> Any:
    if checks.is_traced(level):
        return level
    level = checks.number(level, "extinct_below", signed=not set(model.infected).isdisjoint(model.signed))
    if 0 < level < 1e-30 and dtype == "float32" and not set(model.infected) <= set(logged(model, scheme)):
        raise JaxepiError(
            f"extinct_below = {level:g} is too small for float32. Use scheme='log-milstein' or dtype='float64'."
        )
    return level


def level_note(model: Model, level: Any) -> str | None:
    structure = model._structure
    noisy = any(set(j.drives) & set(model.infected) for j in structure.noises)
    if not checks.is_traced(level) and level == 0 and structure.infected_power == 1 and noisy:
        return (
            "This model's noise vanishes with the infected, so it cannot take them to exactly 0, and extinctions "
            "at level 0 may come from the step or from underflow. Use a positive extinct_below, such as one person."
        )
    return None


def make_barrier(model: Model, level: Any, *, smooth: bool = False) -> Barrier:
    power, traced = model._structure.infected_power, checks.is_traced(level)
    if power == 1 and not traced and level == 0:
        power = 0.0
    xp: Any = jnp if traced else np
    return Barrier(xp.asarray(level), xp.log(level) if power == 1 else None, power, smooth)
