"""Profile likelihoods from noisy filters, and intervals that include the Monte Carlo error."""

from typing import NamedTuple

import numpy as np

from ...base.estimate import Z95
from ..uncertainty import Profile
from .evaluations import Likelihood
from .newton import Optimum, radius

_MOST_PLACES = 14  # on one side
_MOST_FILTERS = 8  # at one place
_TRIES = 5  # for the other values to reach their best
_LONGEST_STEP = 1.5  # on the scale of the search


class Place(NamedTuple):
    """On a profile."""

    theta: np.ndarray
    value: float
    value_stderr: float
    slope: float
    slope_stderr: float


class Curve(NamedTuple):
    """Of one value, on the scale of the search."""

    places: list[Place]  # in order
    x: np.ndarray  # of those
    rise: np.ndarray  # smoothed, above the estimate's own
    rise_stderr: np.ndarray
    cutoff: float
    ends: tuple[float | None, float | None]  # where it crosses the cutoff

    def shown(self, likelihood: Likelihood, i: int) -> Profile:
        return Profile(likelihood.unknowns.scale.value(i, self.x), np.maximum(self.rise, 0), self.cutoff)


class _Tracer:
    """Of the profile of value `i`."""

    def __init__(self, likelihood: Likelihood, best: Optimum, i: int) -> None:
        self.likelihood, self.best, self.i = likelihood, best, i
        self.information, self.noise, covariance = best.information, best.gradient_noise, best.covariance
        self.ridge, self.stderr = covariance[i] / covariance[i, i], np.sqrt(covariance[i, i])
        self.slope_noise = np.sqrt(self.ridge @ self.noise @ self.ridge)
        noise = min(best.surface.value_noise, self.slope_noise * self.stderr)
        self.filters = 2 * int(np.clip(min((noise / 0.2) ** 2, 32 / len(covariance)) / 2, 1, _MOST_FILTERS / 2))

    def _move_of_the_others(self, theta: np.ndarray, gradient: np.ndarray, filters: int) -> tuple[np.ndarray, float]:
        """Newton's step and its gain, less as far as the gradient may be noise."""
        unknowns, move = self.likelihood.unknowns, np.zeros(len(theta))
        is_free = np.where(gradient > 0, theta < unknowns.high, theta > unknowns.low)
        is_free[self.i] = False
        if not is_free.any():
            return move, 0.0
        own, pairs = gradient[is_free], np.ix_(is_free, is_free)
        information, noise = self.information[pairs], self.noise[pairs] / filters
        beyond_noise = own @ np.linalg.solve(information, own) - 3 * np.trace(np.linalg.solve(information, noise))
        expected = max(beyond_noise, 0.3) / len(own)  # their squared distance from the best, in standard errors
        move[is_free] = np.linalg.solve(information + noise / expected, own)
        move = unknowns.inside(theta + move / max(np.abs(move / unknowns.scale.sizes(theta)).max() / 0.5, 1)) - theta
        return move, float(move @ self.information @ move / 2)

    def _place(self, theta: np.ndarray, direction: np.ndarray) -> Place | None:
        best: Place | None = None
        for _ in range(_TRIES):
            points = self.likelihood.repeated(theta, self.filters).finite
            count = len(points.value)
            stderr = max(points.typical_stderr, 0.8 * min(self.best.surface.value_noise, 3 * points.typical_stderr))
            stderr /= np.sqrt(max(count, 1))
            if not count or (best is not None and points.value.mean() < best.value - 3 * stderr):
                if best is None:
                    return None
                theta = (theta + best.theta) / 2
                continue
            gradient = points.gradient.mean(0)
            move, gain = self._move_of_the_others(points.theta[0], gradient, count)
            slope = float(direction @ (gradient - self.information @ move))
            best = Place(points.theta[0], points.value.mean(), stderr, slope, self.slope_noise / np.sqrt(count))
            theta = best.theta + move
            if gain < 0.3:
                return best._replace(theta=theta, value=best.value + gain)
        return best

    def centre(self) -> Place:
        surface, back = self.best.surface, np.linalg.inv(self.best.surface.frame)
        along, offset = back @ self.ridge, back @ (self.best.theta - surface.centre)
        slope = along @ (surface.slope - surface.curvature @ offset)
        errors = np.sqrt([surface.value_variance, along @ surface.slope_covariance @ along])
        return Place(self.best.theta, self.best.value, errors[0], float(slope), errors[1])

    def side(self, sign: int, cutoff: float) -> list[Place]:
        unknowns, i, last, direction = self.likelihood.unknowns, self.i, self.centre(), self.ridge
        stride = np.clip(radius(self.best.surface.value_noise), 0.8, 1.2) * np.sqrt(cutoff) / Z95
        step, places = min(stride * self.stderr, 0.4 * unknowns.scale.sizes(last.theta)[i]), []
        for _ in range(_MOST_PLACES):
            step = min(step, _LONGEST_STEP / np.abs(direction / unknowns.scale.sizes(last.theta)).max())
            theta = unknowns.inside(last.theta + sign * step * direction)
            if abs(theta[i] - last.theta[i]) < 1e-3 * step:
                break
            place = self._place(theta, direction)
            rise = np.inf if place is None else 2 * (self.best.value - place.value)
            if place is None or rise > 4 * cutoff + 8 * place.value_stderr:
                step = abs(theta[i] - last.theta[i]) / 2.5
                continue
            places.append(place)
            if rise > cutoff + 3 * place.value_stderr:
                break
            direction = (direction + (place.theta - last.theta) / (place.theta - last.theta)[i]) / 2
            last, step = place, step * (1 if len(places) < 3 else 1.6)
        return places


def _smoothed(places: list[Place], x: np.ndarray, centre: int) -> tuple[np.ndarray, np.ndarray]:
    """The rise at each place and its error, from a curve whose curvature changes slowly.

    The unknowns are its slope at each place, and its value at the `centre`.
    """
    count, widths = len(x), np.diff(x)
    slopes, local = np.eye(count, count + 1), np.gradient(x)
    gains = np.r_[np.zeros((1, count + 1)), np.cumsum((slopes[1:] + slopes[:-1]) * widths[:, None] / 2, 0)]
    gains -= gains[centre]
    bends = np.diff(np.diff(slopes, axis=0) / widths[:, None], axis=0) * (widths[1:] * widths[:-1])[:, None]
    _, value, value_stderr, slope, slope_stderr = (np.array(field) for field in zip(*places))
    errors = np.r_[np.hypot(value_stderr, 0.01), np.hypot(slope_stderr, 0.1 / local), np.full(len(bends), 0.5)]
    design = np.r_[gains + np.eye(count + 1)[-1], slopes, bends] / errors[:, None]
    solver = np.linalg.pinv(design * np.r_[1 / local, 1]) * np.r_[1 / local, 1][:, None]
    measured = np.r_[value - value[centre], slope, np.zeros(len(bends))] / errors
    return -2 * gains @ solver @ measured, 2 * np.linalg.norm(gains @ solver, axis=1)


def _crossing(x: np.ndarray, rise: np.ndarray, cutoff: float, reaches: bool) -> float | None:
    """For places that lead away from the estimate. The root of a deviance is nearly straight.

    If the profile `reaches` the cutoff but its smoothed form falls a little short, the last stretch is extended.
    """
    roots, above = np.sqrt(np.maximum(rise, 0)), np.flatnonzero(rise >= cutoff)
    if len(x) < 2 or not (above.size or (reaches and roots[-1] > roots[-2])):
        return None
    j = above[0] if above.size else len(x) - 1
    return float(x[j - 1] + (x[j] - x[j - 1]) * (np.sqrt(cutoff) - roots[j - 1]) / (roots[j] - roots[j - 1]))


def trace(likelihood: Likelihood, best: Optimum, i: int, cutoff: float) -> Curve:
    """`cutoff` is the rise in deviance at the ends of an interval, before the Monte Carlo error widens it."""
    tracer = _Tracer(likelihood, best, i)
    below, above = tracer.side(-1, cutoff), tracer.side(1, cutoff)
    places, centre = [*below[::-1], tracer.centre(), *above], len(below)
    x = np.array([place.theta[i] for place in places])
    if len(places) == 1:
        return Curve(places, x, np.zeros(1), np.zeros(1), cutoff, (None, None))
    rise, stderr = _smoothed(places, x, centre)
    sides = slice(centre, None, -1), slice(centre, None)
    # An error e in the rise moves an end by e/(2 × 1.96) standard errors.
    widened = cutoff + max(np.interp(cutoff, np.maximum.accumulate(rise[own]), stderr[own]) for own in sides) ** 2 / 4
    reaches = [2 * (best.value - places[end].value) > cutoff for end in (0, -1)]
    low, high = (_crossing(x[own], rise[own], widened, it_does) for own, it_does in zip(sides, reaches))
    return Curve(places, x, rise, stderr, float(widened), (low, high))


def higher_place(curves: list[Curve]) -> np.ndarray | None:
    """The best place on a profile, if it is clearly better than the estimate."""
    margins = [curve.rise + 1 + 3 * curve.rise_stderr for curve in curves]
    i = int(np.argmin([margin.min() for margin in margins]))
    return curves[i].places[margins[i].argmin()].theta if margins[i].min() < 0 else None


def drawn(best: Optimum, curves: list[Curve], count: int, seed: int) -> np.ndarray:
    """Values with the estimate's uncertainty: normal in the signed roots of the profiles, and correlated like it."""
    from scipy.special import ndtri

    rng, size = np.random.default_rng(seed), len(curves)
    normal = rng.multivariate_normal(np.zeros(size), best.covariance, count // 2, method="eigh")
    ranks = np.r_[normal, -normal].argsort(0).argsort(0)
    columns = []
    for z, curve, centre in zip(ndtri((ranks + 0.5) / count).T, curves, best.theta):
        roots = np.sign(curve.x - centre) * np.sqrt(np.maximum(curve.rise, 0) / curve.cutoff) * Z95
        roots = np.maximum.accumulate(roots)
        within = np.clip(z, roots[0], roots[-1])
        is_closed = np.where(z < 0, curve.ends[0] is not None, curve.ends[1] is not None)
        stretch = np.where(is_closed & (within != 0), z / np.where(within == 0, 1, within), 1)
        columns.append(centre + (np.interp(within, roots, curve.x) - centre) * stretch)
    return np.stack(columns, 1)
