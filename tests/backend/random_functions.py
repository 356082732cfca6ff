"""Draws functions of one path at random, for the comparison of the kernel compiler with `vmap`.

Every float is a small whole number, so that no operation rounds, and results must agree exactly.
"""

import math
import random

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi.backend.mapping import map_elements

DTYPES = list(map(np.dtype, ["f4", "f4", "f4", "f8", "i4", "i4", "i8", "i1", "i2", "u1", "u2", "u4", "u8", "?"]))
SHAPES = [(), (), (1,), (3,), (4,), (6,), (9,), (19,), (2, 2), (3, 1), (2, 3), (3, 3), (5, 9), (2, 3, 2), (0,), (2, 0)]
LARGEST = 150  # elements
DEEPEST = 3  # levels of control flow
INDEX = np.dtype(np.int32)


def tamed(x):
    """Bring floats back into the range from -8 to 7."""
    return x - 16 * lax.floor((x + 8) / 16) if x.dtype.kind == "f" else x


def converted(x, dtype):
    if x.dtype == dtype:
        return x
    if dtype.kind == "b":
        return x > 0
    return lax.convert_element_type(x & 7 if dtype.kind == "f" and x.dtype.kind in "iu" else x, dtype)


def combined(x, y):
    return x ^ y if x.dtype.kind == "b" else tamed(x + y + 1)


def sample(generator, shape, dtype):
    return generator.integers(0, 2, shape) > 0 if dtype.kind == "b" else generator.integers(-8, 8, shape).astype(dtype)


class Scope:
    """The arrays that a function or a body can read. Each method that is listed in `STEPS` makes some more."""

    def __init__(self, seed, arrays, shared, depth=0):
        self.random, self.arrays, self.shared, self.depth = random.Random(seed), list(arrays), shared, depth

    def run(self, steps):
        for _ in range(steps):
            is_control = self.depth < DEEPEST and self.chance(0.3 / (1 + self.depth))
            made = self.random.choice(CONTROL if is_control else STEPS)(self)
            made = made if isinstance(made, list | tuple) else [made]
            self.arrays += [array for array in made if array.size <= LARGEST and array.ndim <= 4]
        return self

    def chance(self, probability):
        return self.random.random() < probability

    def pick(self, test=lambda _: True):
        """Return an array that passes the test, and most often a recent one."""
        arrays = [array for array in self.arrays if test(array)]
        return arrays[-1 - int(len(arrays) * self.random.random() ** 3)] if arrays else None

    def pick_with_axis(self):
        x = self.pick(lambda array: array.ndim and array.size)
        return x, self.random.randrange(x.ndim)

    def like(self, shape, dtype):
        """Return an array of this type: one that is there, a constant, or another that is made to fit."""
        shape = tuple(shape)
        if self.chance(0.05) or not math.prod(shape):
            return jnp.asarray(sample(np.random.default_rng(self.random.getrandbits(32)), shape, dtype))
        x = self.pick(lambda array: array.shape == shape and array.dtype == dtype) if self.chance(0.7) else None
        if x is None:
            x = self.pick(lambda array: array.size).ravel()
            x = lax.concatenate([x] * min(-(-math.prod(shape) // x.size), 3), 0)
            x = x[-math.prod(shape) :].reshape(shape) if x.size >= math.prod(shape) else lax.broadcast(x[0], shape)
        return converted(x, dtype)

    def index(self, length, shape=()):
        """Return indices, of which some are out of range. They differ between the paths or they do not."""
        source = Scope(self.random.random(), self.shared, self.shared) if self.chance(0.3) else self
        return source.like(shape, INDEX) % (length + 2) - 1

    def inner(self, steps=4):
        """Return a function that makes a body's scope. It draws the same body however often JAX traces it."""
        seed, arrays = self.random.random(), list(self.arrays)
        steps = self.random.randint(0, steps)
        return lambda *given: Scope(seed, [*arrays, *given], self.shared, self.depth + 1).run(steps)

    def several(self):
        """Return a carry. Some of its arrays have one type, and some are new, so that their memory is free to take."""
        arrays = [self.pick() for _ in range(self.random.randint(1, 2))]
        arrays += [self.like(arrays[0].shape, arrays[0].dtype)] * self.random.randint(0, 2)
        return [self.binary(array) if self.chance(0.5) else array for array in arrays]

    def following(self, carry, initial=()):
        """Return new values for a carry. Each may stay, change places with another, or be changed in part."""

        def one(x):
            twins = [other for other in (*carry, *initial) if (other.shape, other.dtype) == (x.shape, x.dtype)]
            ways = [
                lambda: self.random.choice(twins),
                lambda: self.like(x.shape, x.dtype),
                lambda: self.binary(self.random.choice(twins)),
                lambda: self.binary(x),
                *[lambda: combined(x, self.random.choice(twins))] * 3,
                lambda: self.update(x) if x.ndim and x.size else x,
                lambda: self.scatter(x) if x.ndim and x.size else x,
                lambda: jnp.flip(self.random.choice(twins)),
            ]
            return self.random.choice(ways)()

        return list(map(one, carry))

    def binary(self, x=None):
        x = self.pick() if x is None else x
        shape = x.shape if self.chance(0.7) else self.random.choice([(), x.shape[-1:], (*x.shape[:-1], 1)[: x.ndim]])
        bitwise = [jnp.bitwise_and, jnp.bitwise_or, jnp.bitwise_xor]
        shifts = [lax.shift_left, lax.shift_right_logical, lax.shift_right_arithmetic]
        numeric = [jnp.add, jnp.add, jnp.subtract, jnp.multiply, jnp.maximum, jnp.minimum]
        operations = {"b": bitwise, "f": numeric}.get(x.dtype.kind, [*numeric * 2, *bitwise, *shifts, lax.div, lax.rem])
        return tamed(self.random.choice(operations)(*jnp.broadcast_arrays(x, self.like(shape, x.dtype))))

    def unary(self):
        x = self.pick()
        floats = [jnp.negative, jnp.abs, jnp.sign, jnp.square, lambda x: x**3, lambda x: lax.round(x / 2)]
        integers = [jnp.negative, jnp.abs, jnp.sign, jnp.invert, lax.clz, lax.population_count]
        return tamed(self.random.choice({"b": [jnp.invert], "f": floats}.get(x.dtype.kind, integers))(x))

    def conversion(self):
        return converted(self.pick(), self.random.choice(DTYPES))

    def selection(self):
        x, y = self.pick(), self.pick()
        test = self.random.choice([lax.lt, lax.le, lax.eq, lax.ne, lax.gt, lax.ge])(x, self.like(x.shape, x.dtype))
        return test, jnp.where(test, self.like(x.shape, y.dtype), self.like(x.shape, y.dtype))

    def view(self):
        x, axis = self.pick_with_axis()
        start, step = self.random.randrange(x.shape[axis]), self.random.randint(1, 3)
        ways = [
            lambda: lax.slice_in_dim(x, start, None, step, axis),
            lambda: lax.index_in_dim(x, start, axis, keepdims=False),
            lambda: jnp.flip(x, axis),
            lambda: jnp.moveaxis(x, axis, 0).T,
            lambda: x.reshape(self.random.choice([(-1,), x.shape[::-1], (1, -1)])),
            lambda: jnp.split(x, [start], axis),
            lambda: jnp.unstack(x, axis=axis)[:2],
            lambda: jnp.repeat(jnp.expand_dims(x, axis), step, axis),
            lambda: jnp.tile(x, step),
            lambda: lax.broadcasted_iota(INDEX, x.shape, axis),
        ]
        return self.random.choice(ways)()

    def join(self):
        x = self.pick(lambda array: array.ndim)
        parts = [x, self.like(x.shape, x.dtype), x][: self.random.randint(2, 3)]
        return self.random.choice([jnp.concatenate, jnp.stack])(parts, self.random.randrange(x.ndim))

    def pad(self):
        x = self.pick()
        widths = [(self.random.randint(-min(n, 1), 2), self.random.randint(0, 2), self.chance(0.3)) for n in x.shape]
        return lax.pad(x, self.like((), x.dtype), [tuple(map(int, width)) for width in widths])

    def dynamic_slice(self):
        x, _ = self.pick_with_axis()
        return lax.dynamic_slice(x, list(map(self.index, x.shape)), [self.random.randint(1, n) for n in x.shape])

    def update(self, x=None):
        x = self.pick_with_axis()[0] if x is None else x
        new = self.like([self.random.randint(1, n) for n in x.shape], x.dtype)
        return lax.dynamic_update_slice(x, new, list(map(self.index, x.shape)))

    def _cells(self, x):
        """Return an index of the array. Where it has several integer arrays, they have one shape."""
        shape, chosen = self.random.choice([(), (2,), (7,), (2, 3)]), self.random.randrange(x.ndim)
        is_indexed = [axis == chosen or self.chance(0.4) for axis in range(x.ndim)]
        return tuple(self.index(n, shape) if indexed else slice(None) for n, indexed in zip(x.shape, is_indexed))

    def gather(self):
        x, axis = self.pick_with_axis()
        if self.chance(0.3):
            return jnp.take_along_axis(x, self.index(x.shape[axis], x.shape), axis, mode="clip")
        cells = self._cells(x)
        return x.at[cells].get(mode="clip") if self.chance(0.5) else x.at[cells].get(mode="fill", fill_value=1)

    def scatter(self, x=None):
        x = self.pick_with_axis()[0] if x is None else x
        cells = self._cells(x)
        shape = np.empty(x.shape)[tuple(c if isinstance(c, slice) else np.zeros(c.shape, int) for c in cells)].shape
        how = self.random.choice(["set", "max", "min"] + ["add", "subtract"] * (x.dtype.kind != "b"))
        is_distinct = all(isinstance(cell, slice) or not cell.ndim for cell in cells)
        new = self.like(shape if how != "set" or is_distinct else (), x.dtype)  # the order of repeated sets is open
        return tamed(getattr(x.at[cells], how)(new, mode=self.random.choice(["drop", "clip"])))

    def reduction(self):
        x = self.pick()
        axes = tuple(axis for axis in range(x.ndim) if self.chance(0.7))
        bitwise, extremes = [lax.reduce_and, lax.reduce_or, lax.reduce_xor], [lax.reduce_max, lax.reduce_min]
        choices = {"b": bitwise, "f": [lax.reduce_sum]}.get(x.dtype.kind, [lax.reduce_sum, lax.reduce_prod, *bitwise])
        return tamed(self.random.choice(choices + extremes * (x.size > 0))(x, axes))

    def along_axis(self):
        x, axis = self.pick_with_axis()
        if self.chance(0.4) or x.dtype.kind == "b":
            return self.random.choice([lax.argmax, lax.argmin])(x, axis, INDEX)
        if self.chance(0.2):
            return lax.sort([x, self.like(x.shape, INDEX)], axis)
        choices = [lax.cumsum, lax.cummax, lax.cummin] + [lax.cumprod] * (x.dtype.kind != "f")
        return tamed(self.random.choice(choices)(x, axis, reverse=self.chance(0.5)))

    def product(self):
        x = self.pick(lambda array: array.ndim)
        x = converted(x, x.dtype if x.dtype.kind != "b" and x.dtype.itemsize >= 4 else np.dtype(np.float32))
        axes = self.random.sample(range(x.ndim), self.random.randint(0, min(x.ndim, 2)))
        batch = self.random.randint(0, len(axes))
        y = self.like([*(x.shape[axis] for axis in axes), *self.random.choice([(), (2,), (9,)])], x.dtype)
        numbers = (axes[batch:], list(range(batch, len(axes)))), (axes[:batch], list(range(batch)))
        return tamed(lax.dot_general(x, y, numbers))

    def while_loop(self):
        scope, limit, stops_early = self.inner(), self.index(3), self.chance(0.3)

        def body(state):
            inner = scope(state[0], *state[2])
            return state[0] + 1, (inner.index(3) > -1) if stops_early else state[1], inner.following(state[2], first[2])

        first = np.int32(0), np.True_, self.several()
        turns, _, carry = lax.while_loop(lambda state: (state[0] < limit) & state[1], body, first)
        return [array for array in (turns, *carry) if self.chance(0.8)]

    def scan(self):
        scope, initial, length = self.inner(), self.several(), self.random.choice([0, 1, 2, 3, 3, 6])

        def body(carry, row):
            inner = scope(row, *carry)
            return inner.following(carry, initial), [inner.pick(), carry[0]]

        rows = self.like((length, *self.random.choice(SHAPES[:6])), self.random.choice(DTYPES))
        carry, records = lax.scan(body, initial, rows, reverse=self.chance(0.3))
        return [*records, *carry]

    def switch(self):
        def branch(scope, is_idle):
            return lambda operands: operands if is_idle else scope(*operands).following(operands)

        branches = [branch(self.inner(), self.chance(0.3)) for _ in range(self.random.choice([2, 2, 3]))]
        if len(branches) == 2:
            return lax.cond(self.index(2) > 0, *branches, self.several())
        return lax.switch(self.index(3), branches, self.several())

    def elements(self):
        scope, (x, _) = self.inner(), self.pick_with_axis()
        return map_elements(lambda row: scope(row).following([row]), x)


STEPS = [Scope.binary] * 4 + [Scope.view] * 3 + [Scope.unary, Scope.conversion, Scope.selection, Scope.join, Scope.pad]
STEPS += [Scope.dynamic_slice, Scope.update, Scope.gather, Scope.scatter, Scope.along_axis, Scope.product]
STEPS += [Scope.reduction] * 2
CONTROL = [Scope.while_loop, Scope.switch] * 2 + [Scope.scan, Scope.elements]


def draw(seed, paths, steps=10):
    """Return `function(shared, arrays)` and two lists of arguments for it. The second has the paths as a last axis.

    The arguments have a first axis of length 2, for an outer `vmap`.
    """
    chooser, generator = random.Random(seed), np.random.default_rng(seed)

    kept = chooser.choice([0.3, 0.7])  # the share of the arrays that are results

    def arguments(count, *last):
        shapes = [(9,), *chooser.choices(SHAPES, k=count)]
        return [sample(generator, (2, *shape, *last), chooser.choice(DTYPES)) for shape in shapes]

    def function(shared, arrays):
        shared = Scope(seed + 0.25, shared, shared, DEEPEST - 1).run(2).arrays
        scope = Scope(seed + 0.5, [*shared, *arrays], shared).run(steps)
        results = [array for array in scope.arrays[len(shared) + len(arrays) :] if scope.chance(kept)]
        return [*results, scope.arrays[-1], scope.random.choice(scope.arrays), arrays[0][0], np.float32(2)]

    return function, arguments(2), arguments(3, paths)
