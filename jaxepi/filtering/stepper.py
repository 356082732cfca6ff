"""A filter's step, with all that does not depend on the particle worked out once for all steps."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..model.equations import State
from ..model.model import Model, assign
from ..paths.noise import INCREMENT
from ..paths.process import Process
from ..xla.fusion import materialize
from ..xla.loops import row
from ..xla.staging import Staged
from .course import Steps


class Coefficients(NamedTuple):
    """Values that are the same for all particles, by their place among a step's."""

    fixed: dict[int, Array]
    scalars: Array  # [step, value]: floats that depend on time. As one array they are one operand of a CPU's loop
    arrays: dict[int, Array]  # the others that do, with the steps first

    def at(self, step: Array, on_cpu: bool) -> "Coefficients":
        def rows() -> Any:
            return jax.tree.map(lambda own: row(own, step), self[1:])

        return Coefficients(self.fixed, *(materialize(step >= 0, rows) if on_cpu else rows()))


class Stepper:
    """`moving` names the values in which derivatives are taken. `walk` is an example of one particle's."""

    def __init__(self, model: Model, process: Process, walk: Any, moving: State) -> None:
        requests = process.requests(model)

        def step(moving: State, times: Steps, walk: Any, draws: Any) -> Any:
            own = dataclasses.replace(process, interval=times.interval) if process.scored else process
            root = jnp.sqrt(times.h)
            draws = jax.tree.map(
                lambda asked, drawn: drawn * root if asked.law is INCREMENT else drawn, requests, draws
            )
            return own.advance(assign(model, moving), walk, times.t, times.h, draws)

        draws = jax.tree.map(lambda request: request.example(1)[:, 0], requests)
        times = Steps(*[jnp.zeros(())] * 3)
        self._early, self._late = Staged(step, moving, times, walk, draws, for_loop=True).parted(len(moving) + 3)
        shapes = jax.eval_shape(self._early, moving, times)
        self._count = len(shapes)
        self._moves = self._early.moved_by(len(moving))
        self._timed = [max(reads, default=-1) >= len(moving) for reads in self._early.reads()]
        self._is_float = [own.dtype == jnp.result_type(float) for own in shapes]
        self._is_scalar = [not own.shape and is_float for own, is_float in zip(shapes, self._is_float)]
        self.requests = requests

    def _places(self, moves: bool) -> list[int]:
        return [i for i in range(self._count) if (self._moves[i] and self._is_float[i]) == moves]

    def _scalar_places(self, moves: bool) -> list[int]:
        return [i for i in self._places(moves) if self._timed[i] and self._is_scalar[i]]

    def coefficients(self, moving: State, steps: Steps, *, moves: bool) -> Coefficients:
        """Those that have derivatives in the `moving` values; or the others."""
        values = jax.vmap(self._early, (None, 0), [0 if timed else None for timed in self._timed])(moving, steps)
        scalars, places = self._scalar_places(moves), self._places(moves)
        return Coefficients(
            {i: values[i] for i in places if not self._timed[i]},
            jnp.stack([values[i] for i in scalars], 1) if scalars else jnp.zeros((len(steps.t), 0)),
            {i: values[i] for i in places if self._timed[i] and i not in scalars},
        )

    def step(self, still: Coefficients, moving: Coefficients | None, walk: Any, draws: Any) -> Any:
        """With the coefficients `at` one step, and with increments of variance 1."""
        values: dict[int, Array] = {}
        for own, moves in ((still, False), (moving, True)):
            if own is not None:
                values |= own.fixed | own.arrays | {i: own.scalars[j] for j, i in enumerate(self._scalar_places(moves))}
        return self._late([values[i] for i in range(self._count)], walk, draws)


@dataclasses.dataclass(frozen=True)
class Counted:
    """A walker for a clock that counts the steps. It cannot begin a walk."""

    asked: Any
    step: Callable[[Array, Any, Any], Any]  # (the step's number, walk, draws)

    def requests(self, model: Model) -> Any:
        return self.asked

    def begin(self, model: Model, key: Array) -> Any:
        raise NotImplementedError

    def advance(self, model: Model, walk: Any, t: Array, h: Array, draws: Any) -> Any:
        return self.step(t.astype(jnp.int32), walk, draws)

    def observe(self, model: Model, walk: Any, t: Array) -> Any:
        return walk
