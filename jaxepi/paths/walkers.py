"""What one path carries through the time loop, and what is read off it."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..model.equations import State
from ..model.model import Model, infected_total, start
from . import boundary
from .crossing import Barrier, Passage
from .logspace import to_log
from .noise import by_name
from .schemes import Scheme, logged, take_step


class Walker(Protocol):
    """The loop's view of one path. `dw` has `streams` increments for each Brownian motion."""

    @property
    def streams(self) -> int: ...
    def begin(self, model: Model) -> Any: ...
    def advance(self, model: Model, walk: Any, t: Array, h: Array, dw: Array) -> Any: ...
    def observe(self, model: Model, walk: Any, t: Array) -> Any: ...


class Walk(NamedTuple):
    """A state is held at zero when it is next read, so that XLA computes each step only once."""

    y: State  # in the scheme's coordinates
    lost: State | None  # what rounding has dropped from each state
    passage: Passage | None
    peak: tuple[Array, Array] | None  # the largest infected total so far, and when
    signs: dict[tuple[int, ...], Array]  # see `boundary.note_signs`


class Seen(NamedTuple):
    y: State
    clipped: Array
    extinct: Array | None
    peak: tuple[Array, Array] | None


class Path(eqx.Module):
    """A path of the model itself.

    A `hopeful` path takes it that no state will go negative, and only watches for that. Its
    results are void if it reports a clip or a failure.
    """

    scheme: Scheme = eqx.field(static=True)
    barrier: Barrier | None = None
    repay: bool = eqx.field(static=True, default=True)  # take back what clipping adds
    compensate: bool = eqx.field(static=True, default=False)  # Kahan summation
    peaks: bool = eqx.field(static=True, default=False)
    hopeful: bool = eqx.field(static=True, default=False)

    @property
    def streams(self) -> int:
        return 1

    def begin(self, model: Model) -> Walk:
        logs, zero = logged(model, self.scheme), jnp.zeros(())
        y = {name: to_log(x) if name in logs else x for name, x in start(model).items()}
        return Walk(
            y,
            {name: jnp.zeros_like(value) for name, value in y.items()} if self.compensate else None,
            None if self.barrier is None else Passage(zero, self.height(model, y), zero),
            (zero - jnp.inf, zero) if self.peaks else None,
            {y[name].shape: jnp.zeros_like(y[name]) for name in self._bounded(model)},
        )

    def natural(self, model: Model, y: State) -> State:
        logs = logged(model, self.scheme)
        return {name: jnp.exp(value) if name in logs else value for name, value in y.items()}

    def _bounded(self, model: Model) -> list[str]:
        return [name for name in model.states if name not in (*model.signed, *logged(model, self.scheme))]

    def _signs(self, model: Model, signs: boundary.Signs, y: State) -> boundary.Signs:
        return boundary.note_signs(signs, [y[name] for name in self._bounded(model)])

    def height(self, model: Model, y: State) -> Array:
        assert self.barrier is not None
        return self.barrier.height(model, logged(model, self.scheme), y)

    def observe(self, model: Model, walk: Walk, t: Array) -> Seen:
        bounded = self._bounded(model)
        y, extinct, peak = walk.y if self.hopeful else boundary.held(walk.y, bounded), None, None
        if self.barrier is not None and walk.passage is not None:
            extinct = self.barrier.touched(walk.passage, self.height(model, y))
        if walk.peak is not None:
            total = infected_total(model, self.natural(model, y))
            peak = jnp.maximum(total, walk.peak[0]), jnp.where(total > walk.peak[0], t, walk.peak[1])
        return Seen(y, boundary.went_negative(self._signs(model, walk.signs, walk.y)), extinct, peak)

    def advance(self, model: Model, walk: Walk, t: Array, h: Array, dw: Array) -> Walk:
        seen = self.observe(model, walk, t)
        move = take_step(model, self.scheme, seen.y, t, h, by_name(model._structure.noises, dw))
        change = move.change if walk.lost is None else {k: v + walk.lost[k] for k, v in move.change.items()}
        y, lost, passage = {k: move.base[k] + v for k, v in change.items()}, None, None
        if walk.lost is not None:
            lost = {k: v - (y[k] - move.base[k]) for k, v in change.items()}
        if self.barrier is not None and seen.extinct is not None:
            passage = Passage(seen.extinct, self.height(model, seen.y), self.barrier.reach(model, move, h))
        signs = self._signs(model, walk.signs, walk.y)
        if self.repay and not self.hopeful and (model._structure.pools or model._structure.rough):
            signs, y = self._signs(model, signs, y), self._repaid(model, seen.y, y)
        return Walk(y, lost, passage, seen.peak, signs)

    def _repaid(self, model: Model, before: State, after: State) -> State:
        logs, bounded, structure = logged(model, self.scheme), self._bounded(model), model._structure
        old, raw = self.natural(model, before), self.natural(model, after)
        x = raw
        for pool in structure.pools:
            if any(name in bounded for name in pool.states):
                x = boundary.repaid(old, x, pool)
        if structure.rough and model.infected and set(model.infected) <= set(bounded):
            x = boundary.rebalanced(raw, boundary.held(x, bounded), model.infected, structure.pools)
        return x | {k: after[k] if x[k] is raw[k] else jnp.where(x[k] != raw[k], to_log(x[k]), after[k]) for k in logs}


class Halved(eqx.Module):
    """A walker twice on one Brownian motion: at the step itself, and at half of it.

    The second stream fills in each step's midpoint, so the first path is the one that the
    walker takes alone.
    """

    walker: Any

    @property
    def streams(self) -> int:
        return 2

    def begin(self, model: Model) -> tuple[Any, Any]:
        return self.walker.begin(model), self.walker.begin(model)

    def advance(self, model: Model, walk: tuple[Any, Any], t: Array, h: Array, dw: Array) -> tuple[Any, Any]:
        whole, bend = jnp.split(dw, 2)
        fine = self.walker.advance(model, walk[1], t, h / 2, (whole + bend) / 2)
        fine = self.walker.advance(model, fine, t + h / 2, h / 2, (whole - bend) / 2)
        return self.walker.advance(model, walk[0], t, h, whole), fine

    def observe(self, model: Model, walk: tuple[Any, Any], t: Array) -> tuple[Any, Any]:
        return self.walker.observe(model, walk[0], t), self.walker.observe(model, walk[1], t)


class Tangent(eqx.Module):
    """A walker together with its derivative in one direction."""

    walker: Any
    direction: dict[int, Array]  # for the moving leaves of (model, walker), by their index

    @property
    def streams(self) -> int:
        return self.walker.streams

    def _pushed(self, model: Model, method: Callable[..., Any], walk: tuple[Any, Any]) -> tuple[Any, Any]:
        leaves, tree = jax.tree.flatten((model, self.walker))

        def moved(moving: dict[int, Array], walk: Any) -> Any:
            return method(*jax.tree.unflatten(tree, [moving.get(i, leaf) for i, leaf in enumerate(leaves)]), walk)

        return jax.jvp(moved, ({i: leaves[i] for i in self.direction}, walk[0]), (self.direction, walk[1]))

    def begin(self, model: Model) -> tuple[Any, Any]:
        return self._pushed(model, lambda model, walker, _: walker.begin(model), (None, None))

    def advance(self, model: Model, walk: tuple[Any, Any], t: Array, h: Array, dw: Array) -> tuple[Any, Any]:
        return self._pushed(model, lambda model, walker, walk: walker.advance(model, walk, t, h, dw), walk)

    def observe(self, model: Model, walk: tuple[Any, Any], t: Array) -> tuple[Any, Any]:
        return self._pushed(model, lambda model, walker, walk: walker.observe(model, walk, t), walk)
