"""Means and spreads: two passes over a chunk on its device, then merged in float64 on the host."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .job import Kind
from .logspace import EMPTY

PATH_AXES = (1, 4)  # of a chunk's values: [group of points, tile of paths, row, point, path]


def sums(values: Array, valid: Array, count: Array, kind: Kind) -> Array:
    """[5, point, row]. They are scaled so that no square underflows, however small the values."""
    shift = jnp.zeros((), values.dtype)
    if kind == "log":
        shift = jnp.where(valid, values, EMPTY).max(PATH_AXES, keepdims=True)
        values = jnp.exp(values - shift)
    centre = jnp.where(valid, values, 0).sum(PATH_AXES, keepdims=True) / count
    scale = jnp.ones_like(centre) if kind == "signed" else centre + jnp.finfo(values.dtype).tiny * 2**24
    deviation = jnp.where(valid, (values - centre) * (1 / scale), 0)
    first, second = (d.sum(PATH_AXES, keepdims=True) for d in (deviation, deviation * deviation))
    parts = jnp.stack(jnp.broadcast_arrays(shift, centre, scale, first, second))[:, :, 0, :, :, 0]
    return parts.transpose(0, 1, 3, 2).reshape(5, -1, values.shape[2])


class Moments(NamedTuple):
    count: int | np.ndarray
    mean: np.ndarray
    spread: np.ndarray  # the root of the sum of squared deviations

    @classmethod
    def from_sums(cls, parts: np.ndarray, count: int) -> "Moments":
        shift, centre, scale, first, second = parts.astype(np.float64)
        with np.errstate(invalid="ignore", over="ignore"):
            squares, factor = second - first * first / count, np.exp(shift)
            squares[squares < 1e-5 * second] = 0  # all values are equal, but their centre was rounded
            return cls(count, (centre + scale * first / count) * factor, scale * np.sqrt(squares) * factor)

    def merge(self, other: "Moments") -> "Moments":
        """Chan, Golub and LeVeque's update."""
        count = self.count + other.count
        with np.errstate(invalid="ignore", over="ignore"):
            gap, share = other.mean - self.mean, other.count / count
            spread = np.hypot(np.hypot(self.spread, other.spread), gap * np.sqrt(self.count * share))
            return Moments(count, self.mean + gap * share, spread)
