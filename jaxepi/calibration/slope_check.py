"""Checks the derivatives of the probabilities of extinction against differences on common random numbers.

Between two values of a parameter, each row's log odds must change by the distance times the mean of their slopes.
"""

import numpy as np

from .likelihood import Cells
from .predictors import BATCHES, Prediction, Simulator, padded
from .unknowns import Unknowns

_WIDEST = 0.1  # either way, on the scale of the search
_WANTED_CHANGE = 1.0  # in the log odds
_ROUNDS = ((BATCHES // 4, 2.0), (BATCHES, 5.0))  # batches, and the standard errors within which a slope passes
_SLACK = 0.1  # as a share of the change
_FEWEST = 20  # paths of either fate, for a row to count


def _is_informative(at: Prediction, paths: int) -> np.ndarray:
    return np.minimum(at.chance, 1 - at.chance) * paths >= _FEWEST


def _changes(sides: list[Prediction], i: int, paths: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the change in the log odds and the slopes' integral, on all batches and then without each in turn."""
    odds, slopes = [], []
    for side in sides:
        assert side.batches is not None and side.batch_slopes is not None
        count = len(side.batches)
        shares = np.r_[np.full((1, count), 1 / count), (1 - np.eye(count)) / (count - 1)]
        dead, alive = padded(shares @ side.batches, paths)
        odds.append(np.log(dead / alive))
        slopes.append(shares @ side.batch_slopes[:, i] * (1 / dead + 1 / alive))
    return odds[1] - odds[0], (slopes[0] + slopes[1]) / 2 * (sides[1].theta[i] - sides[0].theta[i])


def _mismatch(sides: list[Prediction], i: int, paths: int, totals: np.ndarray) -> float:
    """Return the largest mismatch beyond the slack, of a row or of all together, in the jackknife's standard errors."""
    rows = _is_informative(sides[0], paths) & _is_informative(sides[1], paths)
    changes, integrals = (own[:, rows] for own in _changes(sides, i, paths))
    if not np.isfinite(integrals).all():
        return np.inf
    weights = changes * (totals * sides[0].chance * (1 - sides[0].chance))[rows]
    changes, integrals = (np.c_[own, (weights * own).sum(1)] for own in (changes, integrals))
    whole, parts = (changes - integrals)[0], (changes - integrals)[1:]
    unbiased = len(parts) * whole - (len(parts) - 1) * parts.mean(0)
    excess = np.abs(unbiased) - _SLACK * np.maximum(np.abs(changes[0]), np.abs(integrals[0])) - 1e-3
    return float(np.max(excess / (np.sqrt((len(parts) - 1) * parts.var(0)) + 1e-12)))


def _sides(
    simulator: Simulator, unknowns: Unknowns, theta: np.ndarray, step: np.ndarray, batches: int
) -> list[Prediction]:
    places = [unknowns.inside(theta - step), unknowns.inside(theta + step)]
    return simulator.as_derived(places, simulator.paths // BATCHES * batches, batches)


def unsound_slopes(simulator: Simulator, cells: Cells, unknowns: Unknowns, best: Prediction) -> dict[int, float]:
    """Return the parameters whose slopes fail near `best`, with the widths of the differences to replace them."""
    theta, unit, widths = best.theta, simulator.paths // BATCHES, {}
    totals = cells.totals[np.argsort(cells.upper)[: len(best.odds)]]  # of each row
    rows = _is_informative(best, simulator.paths)
    for i in sorted(set(range(len(theta))).difference(simulator.widths)):
        width = min(
            _WIDEST * unknowns.scale.sizes(theta)[i],
            _WANTED_CHANGE / np.abs(2 * best.slopes[i, rows]).max(initial=1e-9),
        )
        axis = np.eye(len(theta))[i]
        below, above = _sides(simulator, unknowns, theta, width * axis, _ROUNDS[0][0])
        if (change := np.abs(above.odds - below.odds)[rows].max(initial=0)) > 2 * _WANTED_CHANGE:
            width *= _WANTED_CHANGE / change
        if all(
            _mismatch(_sides(simulator, unknowns, theta, width * axis, batches), i, unit * batches, totals) > limit
            for batches, limit in _ROUNDS
        ):
            widths[i] = float(width)
    return widths
