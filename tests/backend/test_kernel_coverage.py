"""What users write in a model is compiled, does not fall back, and gives JAX's numbers."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from backend import kernels
from backend.kernels import cases
from jax import lax, nn, random
from jax.scipy import special, stats

from jaxepi.backend.mapping import map_paths

STATES = np.random.default_rng(0).normal(size=(6, 32)).astype(np.float32)
WORDS = np.random.default_rng(1).integers(0, 2**32, (2, 32), np.uint32)
KNOTS = np.linspace(-2, 2, 9, dtype=np.float32)
ACTIVATIONS = [nn.relu, nn.relu6, nn.gelu, nn.silu, nn.softplus, nn.elu, nn.selu, nn.celu, nn.leaky_relu, nn.mish]
ACTIVATIONS += [nn.sigmoid, nn.log_sigmoid, nn.hard_tanh, nn.softmax, nn.log_softmax, nn.standardize, nn.logsumexp]


@jax.custom_batching.custom_vmap
def doubled(x):
    return 2 * x


doubled.def_vmap(lambda _, is_batched, x: (x + x, is_batched[0]))


@jax.custom_vjp
def clipped_gradient(x):
    return x


clipped_gradient.defvjp(lambda x: (x, None), lambda _, cotangent: (jnp.clip(cotangent, -0.5, 0.5),))


def network(x):
    return eqx.nn.MLP(6, 2, 8, 2, activation=nn.tanh, key=random.key(0))(x)


def searches(x):
    methods = "scan", "scan_unrolled", "sort", "compare_all"
    return [jnp.searchsorted(KNOTS, x, side, method=method) for method in methods for side in ("left", "right")]


def reductions(x):
    table = x.reshape(2, 3)
    pair = lax.reduce((table, table**2), (np.float32(0), np.float32(1)), lambda a, b: (a[0] + b[0], a[1] * b[1]), [1])
    return pair, lax.reduce(table, np.float32(0), jnp.hypot, [0, 1]), lax.cumlogsumexp(table, 1, reverse=True)


def convolutions(x):
    signal, weights = x.reshape(1, 3, 2), jnp.outer(x, x[:2]).reshape(2, 2, 3)
    general = lax.conv_general_dilated(signal, weights, [2], [(1, 2)], [2], [2], ("NHC", "HIO", "CHN"))
    return general, jnp.convolve(x, KNOTS), jnp.correlate(x, x[:3])


def densities(x):
    size, probability = 1 + x[0] ** 2, nn.sigmoid(x[1])
    return stats.nbinom.logpmf(3, size, probability) + stats.beta.logpdf(probability, size, 2) + stats.norm.logcdf(x[2])


def series(x):
    size, probability = 1 + x[0] ** 2, nn.sigmoid(x[1])
    return stats.gamma.cdf(size, 2.0), stats.poisson.cdf(3, size), special.betainc(size, 2.0, probability)


def half_turns(x):
    """Apply the functions that only newer versions of JAX have."""
    names = "sinpi", "cospi", "tanpi", "asinpi", "acospi", "atanpi", "exp2m1", "log2p1", "bessel_i0e"
    return [getattr(lax, name)(x[0]) for name in names if hasattr(lax, name)]


def trajectory(x):
    """Return a sum along a path that has a loop, a branch, a gather and a scatter."""

    def step(y, t):
        y = lax.cond(y[0] > 0, lambda: y * jnp.tanh(y[::-1]), lambda: clipped_gradient(y).at[t].mul(0.5))
        return y + jnp.interp(y[1], KNOTS, KNOTS**2) / 10, jnp.max(y) + jnp.cumsum(y)[t] + jnp.prod(y[:3])

    return lax.scan(jax.checkpoint(step), x, jnp.arange(3))[1].sum()


def smooth(x):
    return jnp.sum(jnp.arcsin(jnp.tanh(x) / 2) * nn.softplus(x) ** 1.5 + jnp.cumprod(x)) + jnp.sort(x)[2]


FUNCTIONS = {
    "activations": lambda x: [activation(x) for activation in ACTIVATIONS],
    "network": network,
    "searchsorted": searches,
    "interp": lambda x: (jnp.interp(x, KNOTS, KNOTS**2), jnp.interp(x[0], KNOTS[:6], x, period=5.0)),
    "sort": lambda x: (jnp.sort(x.reshape(2, 3), 0), jnp.argsort(-x), jnp.median(x), jnp.lexsort([x, x > 0])),
    "top_k": lambda x: (lax.top_k(x, 3), lax.top_k(jnp.round(x).reshape(2, 3), 2), lax.top_k(x.astype(int), 2)),
    "convolve": convolutions,
    "densities": jax.value_and_grad(densities),
    "series": series,
    "half turns": half_turns,
    "reduce": reductions,
    "custom_vmap": doubled,
    "jvp": lambda x: jax.jvp(smooth, (x,), (x[::-1],)),
    "vjp": jax.value_and_grad(smooth),
    "checkpoint": jax.value_and_grad(trajectory),
    "numpy": lambda x: (jnp.polyval(x, x), jnp.roll(x, jnp.argmax(x)), jnp.diag(x), jnp.sinc(x), jnp.log10(x**2)),
}


@pytest.mark.parametrize("name", cases(FUNCTIONS, fast={"network", "interp", "sort", "reduce", "custom_vmap", "vjp"}))
def test_a_function_of_the_state(name):
    kernels.assert_means_vmap(FUNCTIONS[name], STATES, tolerance=2e-5)


def with_keys_in_control_flow(key, x):
    def step(key, own_key):
        key, other = random.split(key)
        return lax.cond(x[0] > 0, lambda: key, lambda: own_key), other

    last, others = lax.scan(step, key, random.split(key, 3))
    chosen = jnp.where(x[1] > 0, others[jnp.argmax(x[:3])], others[jnp.array([2, 0])][1])
    return random.key_data(jnp.stack([last, chosen])), last == key


SAMPLERS = {
    "bits": lambda key, _: [random.bits(key, shape, dtype) for shape, dtype in [((), "u4"), ((2, 3), "u1")]],
    "keys": lambda key, x: random.key_data(random.fold_in(random.key(jnp.argmax(x)), random.bits(key))),
    "control flow": with_keys_in_control_flow,
    "raw key": lambda key, _: random.uniform(random.split(random.key_data(key))[1]),
    "continuous": lambda key, _: (random.uniform(key), random.normal(key, (5,)), random.exponential(key)),
    "discrete": lambda key, x: (random.bernoulli(key, 0.3), random.randint(key, (), 0, 9), random.categorical(key, x)),
    "choice": lambda key, x: (random.choice(key, x, p=nn.softmax(x)), random.permutation(key, x)),
    "poisson": lambda key, x: random.poisson(key, 10 * x[:2] ** 2),
    "gamma": lambda key, x: random.gamma(key, 0.5 + x[:2] ** 2),
    "binomial": lambda key, x: random.binomial(key, 50, nn.sigmoid(x[0])),
}


@pytest.mark.parametrize("name", cases(SAMPLERS, fast={"keys", "control flow", "continuous"}))
def test_random_numbers_are_those_of_jax(name):
    def function(words, x):
        return SAMPLERS[name](random.wrap_key_data(words), x)

    kernels.assert_means_vmap(function, WORDS, STATES, tolerance=2e-5)


@pytest.mark.slow
def test_random_numbers_follow_the_settings_of_jax():
    def function(words):
        keys = random.split(random.wrap_key_data(words), 3)
        return random.normal(keys[1], (3,)), random.bits(keys[2], (5,), "u8"), random.gamma(keys[0], 2.0)

    with jax.enable_x64(), jax.threefry_partitionable(False):
        kernels.assert_means_vmap(function, WORDS, tolerance=1e-12)


@pytest.mark.slow
def test_keys_may_be_arguments_shared_values_and_constants():
    constant = random.key(5)

    def function(shared, key):
        large = random.normal(random.split(shared)[1], (1000,))  # which is left to XLA
        return large[random.randint(key, (), 0, 1000)], random.uniform(random.fold_in(constant, random.bits(shared)))

    shared, keys = random.key(1), random.split(random.key(2), 32)
    results = kernels.by_kernel(lambda shared, keys: map_paths(lambda key: function(shared, key), keys), shared, keys)
    kernels.assert_same(results, jax.jit(jax.vmap(function, (None, 0)))(shared, keys), 1e-6)
