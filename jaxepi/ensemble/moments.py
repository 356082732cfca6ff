"""Means and spreads: two passes over a tile on its device, then merged in float64 on the host."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..paths.logspace import EMPTY
from ..xla.backend import lane_sums
from .job import Kind


def sums(values: Array, valid: Array, kind: Kind) -> list[Array]:
    """Five arrays for the `valid` paths along the last axis, scaled so that no square underflows."""
    shift, count = jnp.zeros((), values.dtype), jnp.maximum(valid.sum(), 1).astype(values.dtype)
    if kind == "log":
        shift = jnp.where(valid, values, EMPTY).max(-1)
        values = jnp.exp(values - shift[..., None])
    values = jnp.where(valid, values, 0)
    centre, size = (total / count for total in lane_sums(values, jnp.abs(values)))
    scale = size + jnp.finfo(values.dtype).tiny * 2**24
    deviation = jnp.where(valid, (values - centre[..., None]) * (1 / scale)[..., None], 0)
    return jnp.broadcast_arrays(shift, centre, scale, *lane_sums(deviation, deviation * deviation))


def pooled(parts: list[Array], counts: Array, kind: Kind) -> Array:
    """`sums` over several tiles, from theirs as [tile, ...] and their numbers of valid paths."""
    shifts, centres, scales, first, second = parts
    counts, shift = counts.astype(first.dtype).reshape(-1, *[1] * (shifts.ndim - 1)), shifts[0]
    if kind == "log":
        shift = shifts.max(0)  # a tile without valid paths has the least
        centres, scales = (values * jnp.exp(shifts - shift) for values in (centres, scales))
    centre, scale = (counts * centres).sum(0) / counts.sum(), scales.max(0)
    gap, ratio = (centres - centre) * (1 / scale), scales * (1 / scale)
    second = counts * gap * gap + ratio * (2 * gap * first + ratio * second)
    return jnp.stack([shift, centre, scale, (counts * gap + ratio * first).sum(0), second.sum(0)])


class Moments(NamedTuple):
    paths: int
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
        count = self.paths + other.paths
        with np.errstate(invalid="ignore", over="ignore"):
            gap, share = other.mean - self.mean, other.paths / count
            spread = np.hypot(np.hypot(self.spread, other.spread), gap * np.sqrt(self.paths * share))
            return Moments(count, self.mean + gap * share, spread)
