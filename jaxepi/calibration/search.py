"""Maximises the likelihood with few simulations.

A simulation gives each row's log odds and their slopes. Optax's L-BFGS maximises the likelihood
of that linear model inside a trust region, and the next simulation checks the step.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..base import checks
from .likelihood import Cells
from .predictors import Prediction, Predictor, Simulator
from .unknowns import Unknowns

_ENOUGH = 0.01  # a gain in deviance; it is a step of a tenth of a standard error
_ENOUGH_IF_ROUGH = 0.04  # another simulation could not check a smaller gain
_SCAN = np.linspace(-2.1, 2.1, 25)  # a factor of 8 either way
_SCAN_PATHS = 512


@jax.jit
def _deviance(cells: Cells, odds: Array) -> Array:
    return cells.deviance(odds)


def deviance(cells: Cells, prediction: Prediction) -> float:
    if not (np.isfinite(prediction.odds).all() and np.isfinite(prediction.slopes).all()):
        return np.inf
    with checks.on_host():
        return float(_deviance(cells, prediction.odds))


@jax.jit
def _best_step(cells: Cells, odds: Array, slopes: Array, low: Array, high: Array) -> tuple[Array, Array]:
    import optax  # here, so that only a fit waits for the import

    centre, half = (high + low) / 2, (high - low) / 2

    def loss(angles: Array) -> Array:  # through a sine, the box needs no constraint
        return jnp.log1p(cells.deviance(odds + (centre + half * jnp.sin(angles)) @ slopes))

    solver = optax.lbfgs(memory_size=5)

    def improve(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        angles, state = carry
        value, gradient = jax.value_and_grad(loss)(angles)
        updates, state = solver.update(gradient, state, angles, value=value, grad=gradient, value_fn=loss)
        return optax.apply_updates(angles, updates), state

    def unfinished(carry: tuple[Array, Any]) -> Array:
        count, gradient = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | ((count < 100) & (jnp.abs(gradient).max() > 1e-7))

    first = jnp.arcsin(jnp.clip(-centre / jnp.where(half > 0, half, 1), -0.999, 0.999))
    angles = lax.while_loop(unfinished, improve, (first, solver.init(first)))[0]
    return centre + half * jnp.sin(angles), jnp.expm1(loss(angles))


def local_best(cells: Cells, at: Prediction, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, float]:
    """The best values between `low` and `high` under the linear model, and their deviance."""
    with checks.on_host():
        step, value = jax.device_get(_best_step(cells, at.odds, at.slopes, low - at.theta, high - at.theta))
    return np.clip(at.theta + step, low, high), float(value)


class Optimum(NamedTuple):
    prediction: Prediction
    deviance: float
    converged: bool


def descend(
    predict: Predictor,
    cells: Cells,
    unknowns: Unknowns,
    theta: np.ndarray,
    most: int,
    enough: float = _ENOUGH,
    trusts_last_step: bool = False,
) -> Optimum:
    """At most `most` steps from `theta`. A last one that gains less than `enough` is left out, or taken on trust."""
    best, radius = predict(theta, None), 0.7
    lowest = deviance(cells, best)
    for taken in range(most + 1 if np.isfinite(lowest) else 0):
        low, high = (
            np.maximum(best.theta - radius, unknowns.low),
            np.minimum(best.theta + radius, unknowns.high),
        )
        theta, promised = local_best(cells, best, low, high)
        if not lowest - promised > enough:
            last = best._replace(theta=theta, odds=best.odds + (theta - best.theta) @ best.slopes)
            return (
                Optimum(last, promised, True) if trusts_last_step and promised < lowest else Optimum(best, lowest, True)
            )
        if taken < most:
            trial, length = predict(theta, best), np.abs(theta - best.theta).max()
            gain = (lowest - deviance(cells, trial)) / (lowest - promised)
            radius = min(2 * radius, 1.5) if gain > 0.6 else length / (2 if gain > 0 else 4)
            if gain > 0:
                best, lowest = trial, deviance(cells, trial)
    return Optimum(best, lowest, False)


def _valleys(simulator: Simulator, cells: Cells, unknowns: Unknowns, guesses: list[np.ndarray]) -> list[np.ndarray]:
    """The low points of small ensembles along each axis through the best guess, best first."""
    paths = min(_SCAN_PATHS, simulator.paths)
    centre = guesses[int(np.argmin([deviance(cells, p) for p in simulator.many(guesses, paths, 1)]))]
    found = []
    for axis in np.eye(len(centre)):
        for _ in range(4):  # go on while the best is at an end of the line
            line = np.unique(np.clip(centre + _SCAN[:, None] * axis, unknowns.low, unknowns.high), axis=0)
            values = np.array([deviance(cells, p) for p in simulator.many(list(line), paths, 1)])
            lowest = int(np.argmin(values + 1e-6 * np.abs(line - centre).sum(1)))
            moved, centre = np.abs(line[lowest] - centre).max(), line[lowest]
            if moved < _SCAN[-1] * 0.99:
                break
        padded = np.r_[np.inf, values, np.inf]
        dips = (values < padded[:-2] - 1) & (values < padded[2:] - 1) | (np.arange(len(line)) == lowest)
        found += list(zip(values[dips], map(tuple, line[dips])))
    return [np.array(theta) for _, theta in sorted(set(found))[:3]]


def maximise(
    simulator: Simulator, approximate: Predictor | None, cells: Cells, unknowns: Unknowns, most: int
) -> list[Optimum]:
    """The distinct optima that fit nearly as well as the best, which comes first."""
    guesses = [unknowns.start]
    if approximate is not None:
        guesses.append(descend(approximate, cells, unknowns, unknowns.start, 12, enough=1).prediction.theta)

    cheaply = functools.partial(simulator.near, paths=min(4 * _SCAN_PATHS, simulator.paths), batches=2)
    near = [
        descend(cheaply, cells, unknowns, theta, min(most, 8), enough=1)
        for theta in _valleys(simulator, cells, unknowns, guesses)
    ]
    near.sort(key=lambda optimum: optimum.deviance)
    # A small ensemble's own noise adds to the deviance in proportion to the data's size.
    slack = 15 + 2 * len(cells.totals) * cells.totals.max() / (4 * _SCAN_PATHS)
    enough = _ENOUGH_IF_ROUGH if simulator.is_rough else _ENOUGH
    found: list[Optimum] = []
    for optimum in near:
        theta = optimum.prediction.theta
        if not found or (
            optimum.deviance < near[0].deviance + slack
            and all(np.abs(theta - o.prediction.theta).max() > 0.15 for o in found)
        ):
            found.append(descend(simulator.near, cells, unknowns, theta, most, enough, simulator.is_rough))
    return sorted(found, key=lambda optimum: optimum.deviance)
