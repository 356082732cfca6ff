"""Goodness of fit, and profile-likelihood intervals that include the Monte Carlo error."""

import functools
from typing import NamedTuple

import numpy as np

from ..base.estimate import Z95
from .likelihood import Cells
from .predictors import Prediction, Simulator
from .ridges import NEAR, Place, Side, crossing, follow
from .search import Optimum, descend, deviance, difference_stderr, local_best
from .unknowns import Unknowns

_REACH = 0.5  # of a linear model, in the parameters that a profile leaves free
_TRIES = 4  # simulations for one point of a profile
_MOST_STEPS = 8  # of the search at one place of a ridge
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
) -> Side:
    """Trace one side of a profile in the direction that the estimate's covariance gives, with few simulations."""
    at, theta = best.prediction, best.prediction.theta
    ridge, step = found.covariance[i] / found.covariance[i, i], min(0.8 * found.stderr[i], 0.25)
    longest = _TRIES * _REACH / 2 if len(theta) > 1 and unknowns.scale.units[i] is None else np.inf  # for the others
    places: list[Place] = []
    for taken in range(9):
        guess = unknowns.inside(theta + sign * step * np.clip(ridge, -4, 4))
        if guess[i] == theta[i]:
            break
        at, theta, value = _profile_point(simulator, cells, unknowns, guess, at, i)
        if not np.isfinite(value):
            return Side(places, is_lost=True)
        places.append(Place(theta, -value / 2, 0))
        if value - best.deviance >= found.cutoff[i]:
            break
        step = min(step * (1 if taken < 2 else 1.7), longest)
    return Side(places)


def _place_on_ridge(
    simulator: Simulator, cells: Cells, best: Prediction, i: int, guess: np.ndarray, _: Place
) -> tuple[Place | None, bool]:
    """Search for the other parameters as for the estimate, with a simulation to check each step."""
    unknowns, is_held = simulator.unknowns, np.arange(len(guess)) == i
    held = unknowns._replace(low=np.where(is_held, guess, unknowns.low), high=np.where(is_held, guess, unknowns.high))
    at, lowest, converged = descend(simulator.near, cells, held, guess, _MOST_STEPS, 0.2, trusts_last_step=True)
    if not np.isfinite(lowest):
        return None, False
    outwards = -(at.slopes @ cells.deviance_slopes(at.odds)) * unknowns.is_at_range(at.theta)
    stderr = difference_stderr(cells, simulator.paths, at, best) / 2
    return Place(at.theta, -lowest / 2, stderr), converged and not (outwards[~is_held] > 2).any()


def _rises(best: Place, side: Side, i: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the values of parameter `i` from the estimate outwards, and the rise in deviance at each."""
    x, values = np.array([(place.theta[i], place.value) for place in (best, *side.places)]).T
    return x, np.maximum(2 * (best.value - values), 0)


def _end(best: Place, side: Side, i: int, cutoff: float) -> float | None:
    return None if side.is_level else crossing(*_rises(best, side, i), cutoff, reaches=False)


def _as_place(best: Optimum) -> Place:
    return Place(best.prediction.theta, -best.deviance / 2, 0)


def _checked_side(simulator: Simulator, cells: Cells, best: Optimum, found: Errors, i: int, sign: int) -> Side:
    """Trace a side, and again along its ridge if it was lost or may have ended too soon, far from the estimate."""
    unknowns, centre, cutoff = simulator.unknowns, _as_place(best), float(found.cutoff[i])
    first = _side(simulator, cells, unknowns, best, found, i, sign)
    end, last = _end(centre, first, i, cutoff), [centre, *first.places][-1]
    is_far = (np.abs(last.theta - centre.theta) > NEAR * unknowns.scale.sizes(centre.theta)).any()
    if len(centre.theta) == 1 or not (first.is_lost or (end is not None and is_far)):
        return first
    search = functools.partial(_place_on_ridge, simulator, cells, best.prediction, i)
    second = follow(search, unknowns, centre, found.covariance, i, sign, cutoff)
    if end is None or _end(centre, second, i, cutoff) is None:
        return second
    (x, rise), stderr = _rises(centre, second, i), 2 * second.places[-1].value_stderr
    rise_at_the_end = np.interp(sign * end, sign * x, np.sqrt(rise)) ** 2
    return second if rise_at_the_end < 0.85 * cutoff - 2 * stderr else first


def profile(
    simulator: Simulator, cells: Cells, unknowns: Unknowns, best: Optimum, found: Errors, i: int
) -> tuple[Profile, tuple[float, float], bool]:
    """Return the profile of parameter `i`, its interval, and whether it was lost before an end.

    The interval runs to a bound where the profile sets no limit.
    """
    centre, cutoff = _as_place(best), float(found.cutoff[i])
    sides = [_checked_side(simulator, cells, best, found, i, sign) for sign in (-1, 1)]
    below, above = (np.array(_rises(centre, side, i)) for side in sides)
    x, rise = np.c_[below[:, :0:-1], above]
    interval = unknowns.interval(i, [_end(centre, side, i, cutoff) for side in sides])
    return Profile(unknowns.scale.value(i, x), rise, cutoff), interval, any(side.is_lost for side in sides)
