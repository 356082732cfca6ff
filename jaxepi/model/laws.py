"""The laws from which an event may draw. `paths/dice.py` has their samplers."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

KEY = "key"  # in the place of a law's name, it asks for a JAX key
Draw = Callable[..., Any]  # (a law's name, its arguments) -> a number for each element of those


class Law(NamedTuple):
    arguments: tuple[str, ...]
    mean: Callable[..., Array]
    limits: Callable[..., list[Array]]  # all true if the arguments are possible
    is_discrete: bool = False

    def allows(self, *arguments: Array) -> Array:
        return functools.reduce(operator.and_, [*self.limits(*arguments), *map(jnp.isfinite, arguments)])


LAWS = {
    "poisson": Law(("mean",), lambda mean: mean, lambda mean: [mean >= 0], True),
    "negative_binomial": Law(("mean", "size"), lambda mean, _: mean, lambda mean, size: [mean >= 0, size > 0], True),
    "binomial": Law(("n", "p"), operator.mul, lambda n, p: [n >= 0, p >= 0, p <= 1], True),
    "normal": Law(("mean", "sd"), lambda mean, _: mean, lambda _, sd: [sd >= 0]),
    "rounded_normal": Law(("mean", "sd"), lambda mean, _: jnp.maximum(mean, 0), lambda _, sd: [sd >= 0], True),
    "lognormal": Law(
        ("median", "sd"), lambda median, sd: median * jnp.exp(sd * sd / 2), lambda median, sd: [median >= 0, sd >= 0]
    ),
    "gamma": Law(("shape", "scale"), operator.mul, lambda shape, scale: [shape >= 0, scale >= 0]),
    "uniform": Law(("low", "high"), lambda low, high: (low + high) / 2, lambda low, high: [low <= high]),
}


def broadcast(arguments: Any) -> list[Array]:
    return jnp.broadcast_arrays(*(jnp.asarray(argument, float) for argument in arguments))


def typical(law: str, *arguments: Any) -> Any:
    """The `Draw` that gives each law's mean."""
    return jax.random.key(0) if law == KEY else LAWS[law].mean(*broadcast(arguments))


def untypical(law: str, *arguments: Any) -> Any:
    """A `Draw` that is not 0 unless the law always is."""
    if law == KEY or LAWS[law].is_discrete or law == "gamma":
        return typical(law, *arguments)
    first, second = broadcast(arguments)
    return {"normal": first + 0.3 * second, "uniform": 0.3 * first + 0.7 * second}.get(law, typical(law, *arguments))
