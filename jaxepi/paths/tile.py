"""Runs a tile: some paths at some parameter values, side by side along a last axis of lanes."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model.equations import State
from ..model.model import Model, assign, structure_of
from ..xla.batching import across_lanes
from ..xla.cpu_kernel import one_kernel
from ..xla.devices import LoopShape
from ..xla.fusion import ELEMENTWISE, fuse_step, stored_together
from ..xla.loops import FEW
from ..xla.staging import Staged
from .clock import Clock
from .loop import Draws, Record, Sources, time_loop
from .noise import Generated, path_keys
from .walkers import Walker

_FEW_OPERATIONS = 8  # which cost a lane less than storing their results would
Walks = Any  # a walker's walk, with the lanes as the last axis of each leaf
Pause = Callable[[Walks, Array], tuple[Walks, Record]]


class Numbers(NamedTuple):
    """A tile's random ones."""

    sources: Sources
    keys: Array  # see `Walker.begin`


@dataclasses.dataclass(frozen=True)
class Tile:
    """A walker on `width` lanes. `varied` has each lane's own values, with the lanes last."""

    walker: Walker
    model: Model
    varied: State
    width: int

    def numbers(self, key: Array, first: Array, paths: int) -> Numbers:
        """The walker's random numbers for `paths` paths from number `first`, the same for each run of `paths` lanes."""
        copies = self.width // paths
        requests = self.walker.requests(self.model)
        sources = jax.tree.map(lambda request: Generated.make(request, key, first, paths, copies), requests)
        return Numbers(sources, path_keys(key, first, paths, copies))

    def observe(self, walks: Walks, t: Array, shape: LoopShape | None = None) -> Any:
        """Inside a loop, give its `shape`."""
        if shape != "tiled" or not self._has_arrays:
            return self.in_each_lane(lambda model, walk: self.walker.observe(model, walk, t), walks)

        def in_lane(t: Array, lane: tuple[State, Any]) -> Any:
            return self.walker.observe(assign(self.model, lane[0]), lane[1], t)

        return across_lanes(in_lane, t, (self.varied, walks), self.width, ~jnp.isnan(t))

    @property
    def _has_arrays(self) -> bool:
        return any(np.ndim(value) for value in self.model.initial.values())

    def run(self, clock: Clock, numbers: Numbers, shape: LoopShape, pause: Pause[Record]) -> tuple[Any, Record]:
        """What is seen at the end, and what `pause(walks, t)` recorded at the clock's times."""
        loop = self.loop(self.in_each_lane(self.walker.begin, numbers.keys), clock, numbers.sources, shape, pause)
        last, records = one_kernel(clock.steps > 0, loop) if shape == "tiled" else loop()
        return self.observe(last, clock.t_end), clock.at_saved_times(records)

    def loop(
        self, walks: Walks, clock: Clock, sources: Sources, shape: LoopShape, pause: Pause[Record]
    ) -> Callable[[], tuple[Walks, Record]]:
        """The time loop from `walks`, ready to run. What depends only on the parameters is worked out now."""
        walks = jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), walks)  # no weak types
        step = self._staged_step(walks, clock, shape)
        run = self._for_cpu(step, walks) if shape == "tiled" else step
        return functools.partial(
            time_loop, lambda walks, t, h, draws: run(t, h, walks, draws), pause, walks, clock, sources, shape
        )

    def in_each_lane(self, function: Callable[..., Any], *args: Any) -> Any:
        """`function(model, *args)`, with each lane's own model."""

        def in_lane(varied: State, *lane_args: Any) -> Any:
            return function(assign(self.model, varied), *lane_args)

        return jax.vmap(in_lane, in_axes=-1, out_axes=-1, axis_size=self.width)(self.varied, *args)

    def side_by_side(
        self, function: Callable[..., Any], shared: Any, lanes: Any, clock: Clock, shape: LoopShape
    ) -> Any:
        """`function(shared, lane)` for each lane, in the form that suits a loop's body."""
        stacks_flows = clock.one_by_one and len(structure_of(self.model).flows) > FEW  # as whole people do
        if shape == "tiled" and (self._has_arrays or stacks_flows):
            return across_lanes(function, shared, lanes, self.width, clock.steps > 0)
        return jax.vmap(function, (None, -1), -1)(shared, lanes)

    def _staged_step(self, walks: Walks, clock: Clock, shape: LoopShape) -> Staged:
        """The step of all lanes, with what depends only on the parameters worked out before the loop."""

        def in_lane(times: tuple[Array, Array], lane: tuple[State, Any, Draws]) -> Any:
            varied, walk, draws = lane
            return self.walker.advance(assign(self.model, varied), walk, *times, draws)

        def step(t: Array, h: Array, walks: Walks, draws: Draws) -> Walks:
            return self.side_by_side(in_lane, (t, h), (self.varied, walks, draws), clock, shape)

        requests = self.walker.requests(self.model)
        draws = jax.tree.map(lambda request: request.example(self.width), requests)
        scalar = jnp.zeros(())
        return Staged(step, scalar, scalar, walks, draws, for_loop=True)

    def _for_cpu(self, step: Staged, walks: Walks) -> Callable[..., Walks]:
        """What depends on time alone is stored first, or XLA would work it out again in each lane."""
        early, late = step.parted(2, too_large=max(self.width, 2))
        if sum(name in ELEMENTWISE for name in early.primitives()) <= _FEW_OPERATIONS:
            return self._fused(step, walks)
        rest = self._fused(late, walks)
        return lambda t, h, *others: rest(stored_together(~jnp.isnan(t), lambda: early(t, h)), *others)

    def _fused(self, step: Staged, walks: Walks) -> Callable[..., Walks]:
        """`step` in as few CPU loops as will vectorise."""
        step.pack()
        if structure_of(self.model).events or step.results_of("while"):
            return step  # it has several stages, which the walker stores
        numbers = sum(len(request.identifiers) for request in jax.tree.leaves(self.walker.requests(self.model)))
        # Each state and each random number tends to bring one stored intermediate, such as a quotient.
        operands = step.arrays() + 2 * len(jax.tree.leaves(walks)) + numbers + 5
        return lambda *args: fuse_step(step(*args), operands)


def tile_width(model: Model) -> int:
    """Lanes in a CPU tile: enough to amortise the loops, and few enough to stay in cache."""
    rows = sum(map(np.size, model.initial.values())) + sum(noise.size for noise in structure_of(model).all_noises)
    return 256 if rows <= 128 else 128 if rows <= 384 else 64
