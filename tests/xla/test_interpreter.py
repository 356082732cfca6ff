"""The NumPy interpreter against XLA, at the edges where the two libraries differ by default."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxepi.base.checks import on_host
from jaxepi.xla import interpreter, primitives
from jaxepi.xla.compiling import jit_quickly

EDGES = np.array([-np.inf, -3e12, -7.5, -2.5, -0.5, -0.0, 0, 0.5, 1, 1.5, 2.5, 3e12, np.inf, np.nan])
WHOLE = np.array([-9, -4, -1, 1, 2, 7, 40], np.int32)
MATRICES = np.random.default_rng(0).normal(size=(2, 4, 4))


def elementwise(x, n, _):
    a, b, i, j = x[:, None], x, n[:, None], n
    unary = "exp exp2 expm1 log log1p sqrt rsqrt tanh logistic floor ceil sign square abs neg erf erfc is_finite"
    binary = "add sub mul div rem max min eq ne lt le gt ge"
    return (
        [getattr(lax, name)(x) for name in unary.split()],
        [getattr(lax, name)(*jnp.broadcast_arrays(*pair)) for name in binary.split() for pair in ((a, b), (i, j))],
        [lax.sin(n * 1.0), lax.cos(n * 1.0), lax.tan(n * 1.0), jnp.abs(a) ** b, x**3, x**-2, jnp.arctan2(a, b)],
        [lax.round(x), jnp.round(x), x.astype(jnp.int32), x.astype(jnp.uint8), lax.clamp(-1.0, x, 2.0), ~n],
        [i << abs(j), i >> abs(j), lax.shift_right_logical(n, abs(n)), i & j, i | j, i ^ j, x[:-1].view(jnp.int64)],
        [lax.select_n(abs(n) % 3, n, 2 * n, 3 * n), jnp.log2(x), jnp.polyval(x[2:5], n * 1.0)],
    )


def rearranging(x, n, m):
    return (
        [
            lax.pad(m, 7.0, [(0, 1, 1), (-1, 2, 0), (1, -2, 2)]),
            m[:, ::-1, 1::2],
            m.T.reshape(8, 4),
            jnp.tile(m, (2, 1, 2)),
        ],
        [lax.dynamic_slice(x, [n[-1]], [3]), lax.dynamic_update_slice(x, x[:2], [n[-1]]), *jnp.split(m, [1], 2), *m],
        [x.at[n].get(mode=mode) for mode in ("clip", "fill")]
        + [m[:, n % 4, 1:3], jnp.take_along_axis(m, m.argmax(1)[:, None], 1)],
        [x.at[n].add(1.0), x.at[n].set(2.0, mode="clip"), m.at[:, n % 4, 0].max(0.0), m.at[1].min(0.0), jnp.eye(3)],
        jax.vmap(lambda own, at: lax.dynamic_update_slice(own, own[:1, :2], [at, at]))(m, n[-2:]),
        [jnp.searchsorted(x, x, side=side) for side in ("left", "right")]
        + [jnp.stack([m, m], 2), jnp.concatenate([x, x])],
    )


def summing(x, n, m):
    return (
        [
            m.sum((0, 2)),
            m.prod(1),
            m.max(0),
            x.min(),
            x.argmin(),
            (m > 0).all(0),
            (m > 0).any(),
            m[:0].max(0, initial=-9),
        ],
        [lax.cumsum(m, 1, reverse=True), lax.cummax(m, 2), lax.cummin(n), m @ m, jnp.einsum("bij,bki->jbk", m, m)],
        [jnp.linalg.solve(m, m[0]), jax.jacrev(jnp.linalg.inv)(m[1]), jnp.linalg.det(m), jnp.sort(x)],
    )


def branching(x, n, m):
    def halvings(size):
        return lax.while_loop(lambda both: both[0] > 1, lambda both: (both[0] / 2, both[1] + 1), (size, 0))

    return (
        [lax.switch(i, [jnp.sin, jnp.cos, jax.checkpoint(jnp.exp)], m) for i in n[2:]],
        jax.vmap(halvings)(n * 1.0),
        lax.scan(lambda total, row: (total / 2 + row, total), m[0, 0], m[1], reverse=True),
        jax.grad(lambda m: jax.nn.softplus(m).sum())(m),
    )


@pytest.mark.parametrize("function", [elementwise, rearranging, summing, branching])
def test_it_means_what_xla_means(function):
    with on_host():
        closed = jax.make_jaxpr(function)(EDGES, WHOLE, MATRICES)
        ours = interpreter.Interpreter(closed.jaxpr)(closed, [EDGES, WHOLE, MATRICES])
        theirs = jax.tree.leaves(
            jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})(EDGES, WHOLE, MATRICES)
        )
    for i, (own, expected) in enumerate(zip(ours, theirs, strict=True)):
        np.testing.assert_allclose(own, expected, rtol=1e-10, atol=1e-300, strict=True, err_msg=f"result {i}")


def test_a_short_scan_is_not_compiled(monkeypatch):
    sines = []
    monkeypatch.setitem(primitives.ELEMENTWISE, "sin", lambda a: sines.append(a) or np.sin(a))
    run = jit_quickly(lambda a, rows: lax.scan(lambda x, row: (jnp.sin(a * x + row), x), 0.0, rows))
    with on_host():
        last, before = run(2.0, np.array([1.0, 3.0]))
    assert len(sines) == 2
    np.testing.assert_allclose([*before, last], [0, np.sin(1), np.sin(2 * np.sin(1) + 3)])


def test_a_long_loop_is_compiled_after_all(monkeypatch):
    sines = []
    monkeypatch.setitem(primitives.ELEMENTWISE, "sin", lambda a: sines.append(a) or np.sin(a))
    run = jit_quickly(lambda count: lax.fori_loop(0, count, lambda _, x: jnp.sin(x), 1.0))
    with on_host():
        assert run(2) == pytest.approx(np.sin(np.sin(1))) and len(sines) == 2
        assert run(10**6) == pytest.approx(np.sqrt(3e-6), rel=1e-4) and len(sines) < 10**4
