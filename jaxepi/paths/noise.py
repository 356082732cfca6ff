"""Counter-based normals: a function of the seed, the path, the Brownian motion and the step alone.

Threefry-2x32 (20 rounds) turns (path, pair of steps) into 64 bits, and Box–Muller turns those
into the two steps' normals. Both are written out in arithmetic that vectorises, which
`jax.random.normal` does not on the CPU. Changing anything here changes every seeded result.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..base import checks
from ..model.structure import Brownian
from ..xla.backend import apart, together

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
# sin(πa)/a in powers of a², fitted on |a| ≤ ½ to within 4e-9.
_SINE = (3.141592580, -5.167706879, 2.550031377, -0.598045174, 0.077220129)
u32 = np.uint32


def threefry(key: Sequence[Any], x0: Any, x1: Any, *, staged: bool = False) -> tuple[Array, Array]:
    """With `staged`, every four rounds are a loop of their own.

    The rounds form one chain of dependent instructions. In short loops a CPU overlaps the chains
    of several iterations, which halves the time.
    """
    words = (key[0], key[1], key[0] ^ key[1] ^ u32(0x1BD11BDA))
    x0, x1 = jnp.broadcast_arrays(x0 + words[0], x1 + words[1])
    for i in range(20):
        left = _ROTATIONS[i % 8]
        x0 = lax.add(x0, x1)
        rotated = lax.bitwise_or(lax.shift_left(x1, u32(left)), lax.shift_right_logical(x1, u32(32 - left)))
        x1 = lax.bitwise_xor(rotated, x0)
        if i % 4 == 3:
            j = i // 4 + 1
            x0, x1 = x0 + words[j % 3], x1 + (words[(j + 1) % 3] + u32(j))
            if staged:
                x0, x1 = together([x0, x1])
    return x0, x1


def _radius(bits: Array, dtype: Any) -> Array:
    """sqrt(−2 ln u) for u uniform on a grid of 2³¹ points, so that it reaches 6.66."""
    u = ((bits >> 1).astype(jnp.int32).astype(jnp.float32) + np.float32(0.5)) * np.float32(2.0**-31)
    offset = lax.bitcast_convert_type(u, jnp.int32) - 0x3F3504F3  # centres the mantissa on 1
    mantissa = lax.bitcast_convert_type((offset & 0x7FFFFF) + 0x3F3504F3, jnp.float32).astype(dtype)
    s = (mantissa - 1) / (mantissa + 1)
    z = s * s
    series = s * (4 + z * (4 / 3 + z * (4 / 5 + z * (4 / 7 + z * (4 / 9)))))
    return jnp.sqrt(jnp.abs((offset >> 23).astype(dtype) * math.log(4) + series))


def _cosine(bits: Array, dtype: Any) -> Array:
    """cos(2π bits / 2³²)"""
    a = 0.5 - jnp.abs(lax.bitcast_convert_type(bits, jnp.int32).astype(dtype)) * 2.0**-31
    z, series = a * a, _SINE[-1]
    for coefficient in _SINE[-2::-1]:
        series = series * z + coefficient  # type: ignore[assignment]
    return a * series


def words(number: int) -> np.ndarray:
    """A 64-bit number as (high, low), which is also how `jax.random.key` holds its seed."""
    return np.array([number >> 32, number & 0xFFFFFFFF], u32)


def seed_words(seed: Any) -> Any:
    """The key for a whole-number seed or a JAX key, either of which may be traced."""
    if isinstance(seed, jax.Array | np.ndarray):
        if jnp.issubdtype(seed.dtype, jax.dtypes.prng_key) and seed.ndim == 0:
            return jax.random.key_data(seed)[-2:]
        if seed.shape == (2,) and seed.dtype == u32:
            return seed
        if checks.is_traced(seed) and seed.ndim == 0 and seed.dtype.kind in "iu":
            return jax.random.key_data(jax.random.key(seed, impl="threefry2x32"))
    return words(checks.count(seed, "seed", 0, 2**63 - 1))


def components(noises: Sequence[Brownian], streams: int) -> np.ndarray:
    """An identifier for each scalar Brownian motion. Stream 1 refines stream 0 to half the step."""
    return np.array(
        [
            stream << 31 | j << 20 | element
            for stream in range(streams)
            for j, noise in enumerate(noises)
            for element in range(math.prod(noise.shape))
        ],
        u32,
    )


def by_name(noises: Sequence[Brownian], increments: Array) -> dict[str, Array]:
    """One stream of a path's increments, split into the named noises."""
    ends = np.cumsum([0, *(math.prod(noise.shape) for noise in noises)])
    return {j.name: increments[a:b].reshape(j.shape) for j, a, b in zip(noises, ends, ends[1:])}


class Counted(NamedTuple):
    """The normals of some paths, repeated `copies` times along the lanes for as many grid points."""

    keys: tuple[Array, Array]  # [component, 1]
    paths: Array  # the low 32 bits of each path's number; the high ones are in the keys
    copies: int

    @classmethod
    def make(cls, key: Array, identifiers: np.ndarray, first: Array, paths: int, copies: int) -> "Counted":
        """For `paths` paths from number `first`, a pair of words; they must share the high one."""
        keys = threefry((key[0], key[1]), first[0], identifiers[:, None])
        return cls(keys, first[1] + jnp.arange(paths, dtype=u32), copies)

    def pair(self, step: Array, scale: Array) -> tuple[Array, Array]:
        """[component, lane] for the even `step` and the next, with nothing stored on the way."""
        paths = jnp.tile(self.paths, self.copies)
        a, b = threefry(self.keys, paths, (step >> 1).astype(u32))
        radius = _radius(a, scale.dtype) * scale
        return radius * _cosine(b, scale.dtype), radius * _cosine(b + u32(2**30), scale.dtype)

    def _polar(self, step: Array, steps: int, scale: Array, staged: bool) -> tuple[Array, Array]:
        pairs = (step >> 1).astype(u32) + jnp.arange(steps // 2, dtype=u32)
        a, b = threefry(self.keys, self.paths, pairs[:, None, None], staged=staged)
        return _radius(a, scale.dtype) * scale, b

    def block(self, step: Array, steps: int, scale: Array) -> Array:
        """The same numbers as [step, component, lane], for `steps` steps from the even `step`."""
        radius, angle = self._polar(step, steps, scale, staged=False)
        both = jnp.stack([radius * _cosine(angle + u32(turn), scale.dtype) for turn in (0, 2**30)], 1)
        return jnp.tile(both.reshape(steps, *radius.shape[1:]), self.copies)

    def rows(self, step: Array, steps: int, scale: Array) -> Callable[[Array], Array]:
        """`block` for the CPU, as a function from a row's index to the row."""
        polar = self._polar(step, steps, scale, staged=True)

        def normals(i: Array) -> Array:
            radius, angle = (lax.dynamic_index_in_dim(a, i >> 1, 0, False, allow_negative_indices=False) for a in polar)
            return radius * _cosine(angle + (i.astype(u32) % 2 << 30), scale.dtype)

        def row(i: Array) -> Array:
            z = apart(i >= 0, lambda: normals(i))
            if self.copies == 1:
                return z
            if len(self.paths) < 8:
                return apart(i >= 0, lambda: jnp.tile(z, self.copies))
            return apart(i >= 0, lambda: jnp.concatenate([z] * self.copies, 1))  # copied in blocks

        return row


class Supplied(NamedTuple):
    """A user's increments, as [step, component, lane] in units of the root of the step."""

    normals: Array

    def block(self, step: Array, steps: int, scale: Array) -> Array:
        return self.normals.at[step + jnp.arange(steps)].get(mode="clip") * scale
