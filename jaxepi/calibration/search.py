"""Maximises the likelihood with few simulations.

A simulation gives each row's log odds and their slopes. L-BFGS maximises the likelihood
of that linear model inside a trust region, and the next simulation checks the step.
"""

import functools
from typing import NamedTuple

import numpy as np

from .likelihood import Cells
from .predictors import Prediction, Predictor, Simulator, padded
from .unknowns import Unknowns

_ENOUGH = 0.01  # a gain in deviance; it is a step of a tenth of a standard error
_ENOUGH_IF_ROUGH = 0.04  # another simulation could not check a smaller gain
_SCAN = np.linspace(-2.1, 2.1, 25)  # a factor of 8 either way
_SCAN_PATHS = 512


def deviance(cells: Cells, prediction: Prediction) -> float:
    if not (np.isfinite(prediction.odds).all() and np.isfinite(prediction.slopes).all()):
        return np.inf
    return cells.deviance(prediction.odds)


def difference_stderr(cells: Cells, paths: int, a: Prediction, b: Prediction) -> float:
    """The Monte Carlo error of the difference in deviance, by leaving out each batch in turn."""

    def without_each(at: Prediction) -> np.ndarray:
        assert at.batches is not None
        dead, alive = padded((at.batches.sum(0) - at.batches) / (len(at.batches) - 1), paths)
        return np.array([deviance(cells, at._replace(odds=odds)) for odds in np.log(dead / alive)])

    differences = without_each(a) - without_each(b)
    return float(np.sqrt((len(differences) - 1) * differences.var()))


def local_best(cells: Cells, at: Prediction, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, float]:
    """The best values between `low` and `high` under the linear model, and their deviance."""
    from scipy.optimize import minimize  # here, so that only a fit waits for the import

    centre, half = (high + low) / 2 - at.theta, (high - low) / 2

    def loss(angles: np.ndarray) -> tuple[float, np.ndarray]:  # through a sine, the box needs no constraint
        odds = at.odds + (centre + half * np.sin(angles)) @ at.slopes
        value = cells.deviance(odds)
        return np.log1p(value), half * np.cos(angles) * (at.slopes @ cells.deviance_slopes(odds)) / (1 + value)

    first = np.arcsin(np.clip(-centre / np.where(half > 0, half, 1), -0.999, 0.999))
    found = minimize(loss, first, jac=True, method="L-BFGS-B", options=dict(maxiter=100, gtol=1e-7, ftol=0))
    return np.clip(at.theta + centre + half * np.sin(found.x), low, high), float(np.expm1(found.fun))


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
