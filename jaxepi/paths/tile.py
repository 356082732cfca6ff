"""Runs a tile: some paths at some parameter values, side by side along a last axis of lanes."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model.equations import State
from ..model.model import Model, assign
from ..xla import backend
from ..xla.batching import across_lanes
from ..xla.staging import Staged
from .clock import Clock
from .loop import asked, march
from .noise import Counted, components
from .walkers import Walker


class Lanes:
    """A walker on `width` lanes. `varied` has each lane's own values, with the lanes last."""

    def __init__(self, walker: Walker, model: Model, varied: State, width: int) -> None:
        self.walker, self.model, self.varied, self.width = walker, model, varied, width

    def map(self, function: Callable[..., Any], *args: Any) -> Any:
        """`function(model, *args)` in each lane, with that lane's model."""

        def one(varied: State, *mine: Any) -> Any:
            return function(assign(self.model, varied), *mine)

        return jax.vmap(one, in_axes=-1, out_axes=-1, axis_size=self.width)(self.varied, *args)

    def observe(self, walk: Any, t: Array) -> Any:
        return self.map(lambda model, mine: self.walker.observe(model, mine, t), walk)

    def run(
        self, clock: Clock, noise: Any, shape: backend.Shape, pause: Callable[[Any, Array], tuple[Any, Any]]
    ) -> tuple[Any, Any]:
        """What is seen at the end, and what `pause(walk, t)` recorded at the clock's times."""

        def step(walk: Any, t: Array, h: Array, dw: Array) -> Any:
            def one(times: Any, lane: Any) -> Any:
                varied, walk, dw = lane
                return self.walker.advance(assign(self.model, varied), walk, times[0], times[1], dw)

            if shape == "tiled" and any(np.ndim(value) for value in self.model.initial.values()):
                return across_lanes(one, (t, h), (self.varied, walk, dw), self.width, clock.steps > 0)
            return jax.vmap(one, (None, -1), -1)((t, h), (self.varied, walk, dw))

        walk = jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), self.map(self.walker.begin))  # no weak types
        size, scalar = len(components(self.model._structure.noises, self.walker.streams)), jnp.zeros(())
        dw = jnp.zeros((size, self.width))
        staged = Staged(step, walk, scalar, scalar, dw, looped=True)

        if shape == "tiled":
            staged.pack()
            # Each state and each noise tends to bring one stored intermediate, such as a quotient.
            operands = staged.arrays() + 2 * len(jax.tree.leaves(walk)) + size + 5

            def tuned(*args: Any) -> Any:
                return backend.fused(staged(*args), operands)

            last, records = backend.one_kernel(clock.steps > 0, lambda: march(tuned, pause, walk, clock, noise, shape))
        else:
            last, records = march(staged, pause, walk, clock, noise, shape)
        return self.observe(last, clock.t_end), asked(clock, records)

    def noise(self, key: Array, first: Array, paths: int) -> Counted:
        """Noise for `paths` paths from number `first`, the same for each run of `paths` lanes."""
        identifiers = components(self.model._structure.noises, self.walker.streams)
        return Counted.make(key, identifiers, first, paths, self.width // paths)


def tile_width(model: Model) -> int:
    """Lanes in a CPU tile: enough to amortise the loops, and few enough to stay in cache."""
    size = sum(np.size(value) for value in model.initial.values())
    return 256 if size <= 512 else 64
