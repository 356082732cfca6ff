"""Means and spreads: two passes over a tile on its device, then merged in float64 on the host."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..paths.logspace import EMPTY
from ..xla.fusion import folded, lane_maximum, lane_sums
from .job import Kind


class Sums(NamedTuple):
    """Of some paths' values, each of which is exp(shift) × (centre + scale × deviation), so no square underflows.

    Of whole numbers, the shift is added instead, so that float32 loses nobody among a billion.
    """

    shift: Any
    centre: Any
    scale: Any
    deviations: Any  # their sum
    squares: Any  # the sum of their squares


def sums(values: Array, valid: Array, kind: Kind) -> Sums:
    """Over the `valid` paths along the last axis."""
    shift = jnp.zeros(())
    count = jnp.maximum(valid.sum(), 1).astype(float)
    if kind == "whole":
        offset = jnp.maximum(values[..., :1], 0) & ~0xFF  # which a float holds exactly
        shift = offset[..., 0].astype(float)
        values = jnp.where(values < 0, jnp.nan, (values - offset).astype(float))
    if kind == "log":
        shift = lane_maximum(jnp.where(valid, values, EMPTY))
        values = jnp.exp(values - shift[..., None])
    values = jnp.where(valid, values, 0)
    centre, size = (total / count for total in lane_sums(*folded(values, jnp.abs(values))))
    scale = size + jnp.finfo(values.dtype).tiny * 2**24
    deviation = jnp.where(valid, (values - centre[..., None]) * (1 / scale)[..., None], 0)
    return Sums(*jnp.broadcast_arrays(shift, centre, scale, *lane_sums(*folded(deviation, deviation * deviation))))


def _pooled(tiles: Sums, counts: np.ndarray, kind: Kind) -> Sums:
    shifts, centres, scales, deviations, squares = tiles
    counts = counts.astype(deviations.dtype).reshape(-1, *[1] * (shifts.ndim - 1))
    shift = shifts[0]
    if kind == "log":
        shift = shifts.max(0)
        centres, scales = (values * np.exp(shifts - shift) for values in (centres, scales))
    if kind == "whole":
        centres = centres + (shifts - shift)
    centre = (counts * centres).sum(0) / counts.sum()
    scale = scales.max(0)
    gap = (centres - centre) * (1 / scale)
    ratio = scales * (1 / scale)
    squares = counts * gap * gap + ratio * (2 * gap * deviations + ratio * squares)
    return Sums(shift, centre, scale, (counts * gap + ratio * deviations).sum(0), squares.sum(0))


class Moments(NamedTuple):
    paths: int
    mean: np.ndarray
    spread: np.ndarray  # the root of the sum of squared deviations

    @classmethod
    def of_tiles(cls, tiles: Sums, counts: np.ndarray, kind: Kind) -> "Moments":
        """From their sums as [tile, ...], and their numbers of valid paths."""
        count = int(counts.sum())
        with np.errstate(invalid="ignore", over="ignore"):
            pooled = _pooled(tiles, counts, kind) if len(counts) > 1 else [field[0] for field in tiles]
            shift, centre, scale, deviations, squares = (field.astype(np.float64) for field in pooled)
            about_mean = squares - deviations * deviations / count
            about_mean[about_mean < 1e-5 * squares] = 0  # all values are equal, but their centre was rounded
            mean, spread = centre + scale * deviations / count, scale * np.sqrt(about_mean)
            if kind == "log":
                return cls(count, mean * np.exp(shift), spread * np.exp(shift))
            return cls(count, mean + shift, spread)

    def merge(self, other: "Moments") -> "Moments":
        """Chan, Golub and LeVeque's update."""
        count = self.paths + other.paths
        share = other.paths / count
        with np.errstate(invalid="ignore", over="ignore"):
            gap = other.mean - self.mean
            spread = np.hypot(np.hypot(self.spread, other.spread), gap * np.sqrt(self.paths * share))
            return Moments(count, self.mean + gap * share, spread)
