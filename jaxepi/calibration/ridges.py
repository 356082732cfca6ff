"""Follows a profile along a ridge of the likelihood, however that bends or levels off."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..base.estimate import Z95
from .unknowns import Unknowns

_MOST_PLACES = 24
_FIRST_STEP, _LONGEST_STEP = 0.4, 2.5  # on the scale of the search
NEAR = 0.5  # the distance from the estimate beyond which the curvature there may no longer hold


class Place(NamedTuple):
    """A point of a profile: one parameter is held, and the others are at their best."""

    theta: np.ndarray
    value: float
    value_stderr: float
    slope: float = 0.0
    slope_stderr: float = np.inf
    covariance: np.ndarray | None = None  # of the others, if it was measured here


class Side(NamedTuple):
    """The places that lead away from the estimate in one direction."""

    places: list[Place]
    is_level: bool = False  # it went far without clearly passing the cutoff, so any crossing is noise
    is_lost: bool = False  # the search for the others failed before the profile reached its cutoff or its bound


# From a guess and the last place: the best place with one parameter held, if any, and whether the others have settled.
Search = Callable[[np.ndarray, Place], tuple[Place | None, bool]]


def follow(
    search: Search, unknowns: Unknowns, best: Place, covariance: np.ndarray, i: int, sign: int, cutoff: float
) -> Side:
    """Trace one side of the profile of parameter `i`, until the deviance has clearly risen by `cutoff`.

    Each guess goes on in the direction of the last step. The step shrinks if the search loses the ridge.
    """
    last, direction, last_root = best, covariance[i] / covariance[i, i], 0.0
    stride = np.sqrt(cutoff) / Z95  # the wanted change in the root of the deviance
    step, longest = stride * np.sqrt(covariance[i, i]), _FIRST_STEP
    places: list[Place] = []
    failures = overshoots = 0
    while len(places) < _MOST_PLACES and failures < 4:
        step = min(step, longest / np.abs(direction / unknowns.scale.sizes(last.theta)).max())
        guess = unknowns.inside(last.theta + sign * step * direction)
        if not (taken := abs(guess[i] - last.theta[i])):
            break
        place, is_settled = search(guess, last)
        rise = np.inf if place is None else 2 * (best.value - place.value)
        is_too_far = is_settled and rise > 4 * cutoff
        if place is None or (rise > cutoff and not is_settled) or (is_too_far and overshoots < 3):
            step, failures, overshoots = taken / 2.5, failures + 1, overshoots + is_too_far
            continue
        places.append(place._replace(value=max(place.value, best.value - 2 * cutoff)))  # a cliff would bend the curve
        if rise > cutoff + 6 * np.hypot(place.value_stderr, best.value_stderr) or is_too_far:
            return Side(places)
        root = np.sqrt(max(rise, 0))
        step = taken * (np.clip(stride / max(root - last_root, 1e-3), 0.5, 2) if is_settled else 1)
        direction = (place.theta - last.theta) / (place.theta - last.theta)[i]
        last, last_root, longest, failures = place, root, _LONGEST_STEP, 0
    is_level = abs(last.theta[i] - best.theta[i]) > 2 * _LONGEST_STEP * unknowns.scale.sizes(best.theta)[i]
    return Side(places, is_level, is_lost=not is_level and guess[i] != last.theta[i])


def crossing(x: np.ndarray, rise: np.ndarray, cutoff: float, reaches: bool) -> float | None:
    """Find the last crossing among places that lead away from the estimate, by the root of the deviance.

    If the profile `reaches` the cutoff but its smoothed form falls a little short, the last stretch is extended.
    """
    roots = np.sqrt(np.maximum(rise, 0))
    if len(x) < 2 or not (rise[-1] >= cutoff or (reaches and roots[-1] > roots[-2])):
        return None
    j = min(np.flatnonzero(rise < cutoff)[-1] + 1, len(x) - 1)
    return float(x[j - 1] + (x[j] - x[j - 1]) * (np.sqrt(cutoff) - roots[j - 1]) / (roots[j] - roots[j - 1]))
