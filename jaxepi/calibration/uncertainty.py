"""Goodness of fit, and profile-likelihood intervals that include the Monte Carlo error."""

from typing import NamedTuple

import numpy as np

from ..base.estimate import Z95
from .likelihood import Cells
from .predictors import Prediction, Simulator
from .search import Optimum, deviance, local_best
from .unknowns import Unknowns

_REACH = 0.5  # of a linear model, in the parameters that a profile leaves free
_TRIES = 4  # simulations for one point of a profile
POOR_FIT = 0.01  # below this p-value the intervals are widened for overdispersion


class Goodness(NamedTuple):
    """`dispersion` is the deviance per degree of freedom, after allowing for Monte Carlo noise."""

    deviance: float
    degrees_of_freedom: int
    p_value: float
    dispersion: float

    @property
    def poor(self) -> bool:
        return self.p_value < POOR_FIT


def goodness(best: Optimum, cells: Cells, paths: int) -> Goodness:
    from scipy.special import chdtrc

    rows = len(best.prediction.odds)
    freedom = rows - len(best.prediction.theta)
    if freedom < 1:
        return Goodness(best.deviance, 0, np.nan, np.nan)
    scaled = best.deviance / (1 + cells.totals[cells.upper < rows].mean() / paths)
    return Goodness(best.deviance, freedom, float(chdtrc(freedom, max(scaled, 0))), scaled / freedom)


class Errors(NamedTuple):
    """On the scale of the search."""

    covariance: np.ndarray  # from the data alone
    response: np.ndarray  # of the estimate to an error in each row's probability
    cutoff: np.ndarray  # the rise in deviance at the end of each 95% interval

    @property
    def stderr(self) -> np.ndarray:
        return np.sqrt(np.diag(self.covariance) * self.cutoff) / Z95


def base_cutoff(fit: Goodness | None) -> float:
    """The rise in deviance at the end of a 95% interval, without Monte Carlo error."""
    from scipy.special import stdtrit

    return stdtrit(fit.degrees_of_freedom, 0.975) ** 2 * fit.dispersion if fit and fit.poor else Z95**2


def errors(best: Optimum, cells: Cells, fit: Goodness | None) -> Errors:
    at = best.prediction
    assert at.batches is not None
    covariance, response = cells.response(at.chance, at.slopes * at.chance * (1 - at.chance))
    simulated = (at.batches @ response.T).var(0, ddof=1) / len(at.batches)
    return Errors(covariance, response, base_cutoff(fit) + Z95**2 * simulated / np.diag(covariance))


class Profile(NamedTuple):
    """The least deviance at some values of one parameter, above the best, and the 95% cutoff."""

    values: np.ndarray
    rise: np.ndarray
    cutoff: float


def best_of_the_others(cells: Cells, unknowns: Unknowns, at: Prediction, i: int) -> tuple[np.ndarray, float]:
    """The best values near `at` with parameter `i` held, and their deviance."""
    reach = _REACH * (np.arange(len(at.theta)) != i)
    if not reach.any():
        return at.theta, deviance(cells, at)
    return local_best(
        cells, at, np.maximum(at.theta - reach, unknowns.low), np.minimum(at.theta + reach, unknowns.high)
    )


def _profile_point(
    simulator: Simulator, cells: Cells, unknowns: Unknowns, theta: np.ndarray, at: Prediction, i: int
) -> tuple[Prediction, np.ndarray, float]:
    """The last prediction, the best values with parameter `i` held, and their deviance.

    The others may have further to go than the linear model reaches, and noisy slopes may promise too much.
    If they are still on their way after all tries, the deviance is not known.
    """
    for _ in range(_TRIES):
        at = simulator.near(theta, at)
        if not np.isfinite(simulated := deviance(cells, at)):
            return at, theta, simulated
        theta, value = best_of_the_others(cells, unknowns, at, i)
        on_their_way = np.abs(theta - at.theta).max() > 0.98 * _REACH
        if not ((simulator.is_rough or on_their_way) and simulated - value > Z95**2):
            return at, theta, value
    return at, theta, np.nan if on_their_way else value


def _side(
    simulator: Simulator, cells: Cells, unknowns: Unknowns, best: Optimum, found: Errors, i: int, sign: int
) -> tuple[list[tuple[float, float]], float | None]:
    """Points of the profile on one side, and where it crosses the cutoff, if it does."""
    theta, points = best.prediction.theta, [(best.prediction.theta[i], 0.0)]
    ridge, step = found.covariance[i] / found.covariance[i, i], min(0.8 * found.stderr[i], 0.25)
    at = best.prediction
    longest = _TRIES * _REACH / 2 if len(theta) > 1 and unknowns.scale.units[i] is None else np.inf  # for the others
    for taken in range(9):
        theta = np.clip(theta + sign * step * np.clip(ridge, -4, 4), unknowns.low, unknowns.high)
        if theta[i] == points[-1][0]:
            break
        at, theta, value = _profile_point(simulator, cells, unknowns, theta, at, i)
        if not np.isfinite(value):
            break
        points.append((theta[i], max(value - best.deviance, 0)))
        if points[-1][1] >= found.cutoff[i]:
            places, rises = zip(*points[-2:])
            return points[1:], float(np.interp(np.sqrt(found.cutoff[i]), np.sqrt(rises), places))
        step = min(step * (1 if taken < 2 else 1.7), longest)
    return points[1:], None


def profile(
    simulator: Simulator, cells: Cells, unknowns: Unknowns, best: Optimum, found: Errors, i: int
) -> tuple[Profile, tuple[float, float]]:
    """The profile of parameter `i` and its interval, which runs to a bound where the data set no limit."""
    (below, low), (above, high) = (_side(simulator, cells, unknowns, best, found, i, sign) for sign in (-1, 1))
    places, rise = np.array([*below[::-1], (best.prediction.theta[i], 0.0), *above]).T
    return Profile(unknowns.scale.value(i, places), rise, float(found.cutoff[i])), unknowns.interval(i, (low, high))
