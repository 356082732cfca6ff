"""Reads a chunk's results on the host, and pools its tiles."""

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from ..paths.faults import earliest
from .kernels import Plan, Tiles
from .moments import Moments, Sums
from .stacks import Stacking


class Finished(NamedTuple):
    """A chunk of `paths` paths from number `first`, at `points` grid points, which are each result's first axis."""

    tiles: Tiles
    plan: Plan
    stacking: Stacking
    points: int
    first: int
    paths: int

    def _by_tile(self, array: Array, point_axis: int, paths: int | None = None) -> np.ndarray:
        """The tiles that have the first `paths` paths, with all groups' points along the `point_axis`."""
        groups, tiles = math.ceil(self.points / self.plan.points), math.ceil(self.paths / self.plan.lanes)
        used = np.asarray(array)[: groups * tiles].reshape(groups, tiles, *array.shape[1:])
        used = np.moveaxis(used[:, : math.ceil((paths or self.paths) / self.plan.lanes)], 0, point_axis)
        return used.reshape(*used.shape[:point_axis], -1, *used.shape[point_axis + 2 :])

    def moments(self) -> Moments:
        lanes = self.plan.lanes
        counts = np.minimum(self.paths - np.arange(0, self.paths, lanes), lanes)
        by_stack = [
            Moments.of_tiles(
                Sums(*np.moveaxis(self._by_tile(sums, 4)[:, : self.stacking.times], 2, 0)), counts, stack.kind
            )
            for sums, stack in zip(self.tiles.sums, self.plan.stacks)
        ]
        _, means, spreads = zip(*by_stack)
        return Moments(self.paths, self.stacking.by_row(means, self.points), self.stacking.by_row(spreads, self.points))

    def flags(self) -> np.ndarray:
        return self._by_tile(self.tiles.flags, 2).sum(0).T[: self.points]

    def faults(self) -> np.ndarray:
        assert self.tiles.faults is not None
        return earliest(np, self._by_tile(self.tiles.faults, 1), 0)[: self.points]

    def values(self, paths: int) -> np.ndarray:
        """[point, row, path], of the first `paths` paths."""

        def of_stack(values: Array) -> np.ndarray:
            if next(iter(values.devices())).platform != "cpu":  # only what is needed leaves an accelerator
                values = values[..., :paths]
            tiles = self._by_tile(values, 3, paths)[:, : self.stacking.times, ..., :paths]
            own = np.moveaxis(tiles, 0, -2).reshape(*tiles.shape[1:-1], -1)[..., :paths]
            return own if own.dtype.kind == "f" else np.where(own < 0, np.nan, own)

        return self.stacking.by_row(list(map(of_stack, self.tiles.values)), self.points)
