"""The kernel's own elementary and special functions, against references of higher precision and against JAX.

Each is run in two arithmetics. XLA on a CPU fuses multiplications with additions and flushes subnormal numbers to zero.
NumPy does neither.
"""

import functools
import itertools

import jax
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Literal, jaxprs_in_params
from scipy import special

from jaxepi.backend.kernel.functions import DECOMPOSITIONS

SIZE = 4000
BINARY = {"pow", "atan2", "rem", "nextafter"}


def unsigned(x):
    return x.view(f"u{x.itemsize}")


# These are the primitives that a decomposition may use, besides the four that `interpret` names.
BASIC = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "abs": np.abs,
    "sqrt": np.sqrt,
    "floor": np.floor,
    "round": np.rint,
    "rem": np.fmod,
    "max": np.maximum,
    "min": np.minimum,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "not": np.invert,
    "xor": np.bitwise_xor,
    "reduce_or": np.any,
    "clamp": lambda low, x, high: np.clip(x, low, high),
    "shift_left": np.left_shift,
    "shift_right_arithmetic": np.right_shift,
    "shift_right_logical": lambda x, count: unsigned(x) >> unsigned(count),
    "select_n": lambda which, first, second: np.where(which, second, first),
    "convert_element_type": lambda x: x,
    "gather": lambda table, index: table[index[..., 0]],
}


def interpret(closed, *operands):
    """Evaluate a jaxpr in NumPy."""
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *operands]))

    def read(atoms):
        return [np.asarray(atom.val if isinstance(atom, Literal) else values[atom], atom.aval.dtype) for atom in atoms]

    for equation in jaxpr.eqns:
        name, params, inputs = equation.primitive.name, equation.params, read(equation.invars)
        if name == "cond":
            outputs = interpret(params["branches"][inputs[0]], *inputs[1:])
        elif name == "while":
            first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
            outputs = inputs[second:]
            while interpret(params["cond_jaxpr"], *inputs[:first], *outputs)[0]:
                outputs = interpret(params["body_jaxpr"], *inputs[first:second], *outputs)
        elif name == "bitcast_convert_type":
            outputs = [inputs[0].view(params["new_dtype"])]
        elif name == "broadcast_in_dim":
            outputs = [inputs[0].reshape(params["shape"]) if inputs[0].ndim else np.full(params["shape"], inputs[0])]
        else:
            outputs = [BASIC[name](*inputs)]
        values.update(zip(equation.outvars, outputs))
    return read(jaxpr.outvars)


def equations(jaxpr):
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def in_numpy(name, *operands):
    return interpret(jax.make_jaxpr(DECOMPOSITIONS[name])(*operands), *operands)[0]


def in_xla(name, *operands):
    return np.asarray(jax.jit(DECOMPOSITIONS[name])(*operands))


@pytest.fixture(params=[np.float32, np.float64])
def dtype(request):
    with jax.enable_x64(request.param is np.float64), np.errstate(all="ignore"):
        yield request.param


def by_scipy(function):
    return lambda x: function(x.astype(np.float64))


def reference_erfc(x):
    """SciPy's `erfc` rounds x², so the Gaussian factor is taken in extended precision."""
    narrow = x.astype(np.float64)
    return np.where(x > 0.5, special.erfcx(narrow) * np.exp(-x * x), special.erfc(narrow))


def reference_lgamma(x):
    """SciPy's `gammaln` overflows for subnormal numbers, and is negative at minus infinity."""
    return np.select([abs(x) < 1e-30, np.isinf(x)], [-np.log(abs(x)), np.inf], by_scipy(special.gammaln)(x))


def reference_digamma(x):
    """SciPy's `digamma` loses digits just above its poles, so the reflection formula is applied here."""
    t = x - np.rint(x)
    reflected = by_scipy(special.digamma)(1 - x) - np.pi / np.tan(np.pi * t)
    return np.select([x >= 0, t != 0], [by_scipy(special.digamma)(x), reflected], np.nan)


# Each has its reference, the largest error allowed in units in the last place, and the range to sample most densely.
CASES = {
    "exp": (np.exp, 1.5, (-760, 720)),
    "exp2": (np.exp2, 1.5, (-1100, 1100)),
    "expm1": (np.expm1, 2, (-50, 720)),
    "logistic": (lambda x: 1 / (1 + np.exp(-x)), 3, (-760, 50)),
    "sinh": (np.sinh, 2.5, (-720, 720)),
    "cosh": (np.cosh, 2.5, (-720, 720)),
    "tanh": (np.tanh, 2, (-20, 20)),
    "log": (np.log, 1.5, (0, 4)),
    "log2": (np.log2, 2, (0, 4)),
    "log1p": (np.log1p, 2, (-1, 4)),
    "asinh": (np.arcsinh, 2.5, (-4, 4)),
    "acosh": (np.arccosh, 3, (1, 4)),
    "atanh": (np.arctanh, 2.5, (-1, 1)),
    "pow": (np.power, 2, (-30, 30)),
    "cbrt": (np.cbrt, 1.5, (-30, 30)),
    "sin": (np.sin, 2, (-7000, 7000)),
    "cos": (np.cos, 2, (-7000, 7000)),
    "tan": (np.tan, 3.5, (-7000, 7000)),
    "asin": (np.arcsin, 3, (-1, 1)),
    "acos": (np.arccos, 3, (-1, 1)),
    "atan": (np.arctan, 2.5, (-4, 4)),
    "atan2": (np.arctan2, 2.5, (-4, 4)),
    "lgamma": (reference_lgamma, 5, (-30, 30)),
    "digamma": (reference_digamma, 5, (-30, 30)),
    "erf": (by_scipy(special.erf), 2, (-6, 6)),
    "erfc": (reference_erfc, 4, (-6, 28)),
    "erf_inv": (by_scipy(special.erfinv), 4, (-1, 1)),
    "rem": (np.fmod, 0, (-3000, 3000)),
}
# SciPy has no type wider than float64, so there its own error adds to ours.
SCIPY_ERROR = dict.fromkeys(["lgamma", "digamma", "erf", "erfc", "erf_inv"], 6)


def sample(rng, dtype, low, high):
    """Draw from all floats, from the given range and parts of it, and from close to 0, ±1 and multiples of π/2."""
    info = np.finfo(dtype)
    signs = rng.choice([-1, 1], (3, SIZE))
    small = signs[0] * 2 ** rng.uniform(-info.nmant - 3, 0, SIZE)
    parts = [
        signs[1] * 2 ** rng.uniform(info.minexp - info.nmant, info.maxexp, SIZE),
        *(rng.uniform(low, high, SIZE) / divisor for divisor in [1, 7]),
        rng.uniform(-5, 5, SIZE),
        small,
        signs[2] + small,
        np.rint(2 ** rng.uniform(0, 24, SIZE)) * (np.pi / 2),
    ]
    return np.concatenate(parts).astype(dtype)


def operands_for(name, dtype):
    rng = np.random.default_rng(0)
    x = sample(rng, dtype, *CASES[name][2])
    if name not in BINARY:
        return [x]
    y = rng.permutation(x)
    if name == "pow":  # These results span the whole range, and whole exponents suit negative bases.
        info = np.finfo(dtype)
        spanning = rng.uniform(info.minexp - info.nmant - 5, info.maxexp + 5, x.size) / np.log2(abs(x))
        y = np.choose(rng.integers(4, size=x.size), [y, spanning, spanning, np.rint(spanning)])
    if name == "rem":  # These quotients are within rounding of an integer.
        y = np.where(rng.random(x.size) < 0.5, y, x / np.rint(2 ** rng.uniform(0, 30, x.size)))
    return [x, y.astype(dtype)]


def error_of(name, result, operands):
    """Return the errors of a result in units in the last place."""
    info = np.finfo(result.dtype)
    exact = CASES[name][0](*(x.astype(np.longdouble if info.bits == 64 else np.float64) for x in operands))
    rounded = exact.astype(info.dtype)
    size = abs(rounded)
    if name in {"lgamma", "digamma"}:  # Near the zeros, the error is relative to the terms that cancel.
        x = operands[0]
        size = np.maximum(size, np.where(x < 0, 2 + np.log1p(abs(x)), 0.5 * (x < 2.5)).astype(info.dtype))
    error = abs(result - exact) / np.spacing(np.minimum(size, 0.75 * info.max))
    same = (result == rounded) | (np.isnan(result) & np.isnan(rounded))
    return np.nan_to_num(np.where(same, 0, error), nan=np.inf), rounded


def errors(name, run, operands):
    """Run a function and return its errors. XLA may take a subnormal operand or result for zero."""
    info = np.finfo(operands[0].dtype)
    result = run(name, *operands)
    assert result.dtype == info.dtype
    error, rounded = error_of(name, result, operands)
    if run is in_xla:
        flushed = [np.where(abs(x) < info.tiny, 0 * x, x) for x in operands]
        error = np.minimum(error, error_of(name, result, flushed)[0])
        error[(abs(rounded) <= info.tiny) & (abs(result) <= info.tiny)] = 0
    return error


def skip_without_wider_type(dtype):
    if np.finfo(np.longdouble).nmant <= np.finfo(dtype).nmant:
        pytest.skip("NumPy has no wider type on this platform")


@pytest.mark.parametrize("name", CASES)
def test_errors_are_a_few_units_in_the_last_place(name, dtype):
    skip_without_wider_type(dtype)
    operands = np.hstack([operands_for(name, dtype), edges(dtype, 1 + (name in BINARY))])
    allowed = CASES[name][1] + (SCIPY_ERROR.get(name, 0) if dtype is np.float64 else 0)
    for run in [in_numpy, in_xla]:
        error = errors(name, run, operands)
        assert error.max() <= allowed, (run.__name__, [x[error.argmax()] for x in operands])


@functools.cache
def edges(dtype, count):
    sizes = [0, 0.5, 1, 2, 3, 1000, 1e30, np.finfo(dtype).max, np.inf, np.nan]
    return np.array(list(itertools.product([*sizes, *(-np.array(sizes))], repeat=count)), dtype).T


@pytest.mark.parametrize("name", DECOMPOSITIONS)
def test_edges_mean_what_they_do_in_jax(name, dtype):
    operands = edges(dtype, 1 + (name in BINARY))
    expected = np.asarray((jax.numpy.log2 if name == "log2" else getattr(lax, name))(*operands))
    if name == "digamma":  # JAX 0.10 gives NaN at zero, and JAX 0.12 the limit from that side.
        expected = np.where(operands[0] == 0, -1 / operands[0], expected)
    result = in_numpy(name, *operands)
    np.testing.assert_allclose(result, expected, rtol=2e-5, atol=np.finfo(dtype).tiny if name != "lgamma" else 1e-6)
    zeros = (expected == 0) & (name != "lgamma")
    np.testing.assert_array_equal(np.signbit(result[zeros]), np.signbit(expected[zeros]))


def test_nextafter_is_exact(dtype):
    x = np.concatenate([sample(np.random.default_rng(0), dtype, -1, 1), edges(dtype, 2)[0]])
    y = np.concatenate([x[: 7 * SIZE][::-1], edges(dtype, 2)[1]])
    for run in [in_numpy, in_xla]:
        np.testing.assert_array_equal(run("nextafter", x, y), np.nextafter(x, y))


def test_powers_that_are_floats_are_exact(dtype):
    pairs = [(x, n) for x in range(-300, 300) for n in range(20) if abs(x) ** n < 2**24]
    bases, exponents = np.array(pairs, np.int32).T
    for run in [in_numpy, in_xla]:
        np.testing.assert_array_equal(run("pow", bases.astype(dtype), exponents), bases**exponents)


def test_the_angles_closest_to_a_multiple_of_a_quadrant_keep_their_digits(dtype):
    skip_without_wider_type(dtype)
    hardest = 16367173 * 2.0**72 if dtype is np.float32 else 6381956970095103 * 2.0**797
    angles = np.append(np.arange(1, 5000) * (np.pi / 2), hardest).astype(dtype)
    for name in ["sin", "cos"]:
        assert errors(name, in_numpy, [angles]).max() <= 2


@pytest.mark.parametrize("name", DECOMPOSITIONS)
def test_only_basic_primitives_are_used_under_strict_promotion(name, dtype):
    allowed = {*BASIC, "cond", "while", "bitcast_convert_type", "broadcast_in_dim"}
    for shape in [(), (2, 3)]:
        operands = [jax.ShapeDtypeStruct(shape, dtype)] * (1 + (name in BINARY))
        with jax.enable_x64(True), jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
            traced = jax.make_jaxpr(DECOMPOSITIONS[name])(*operands)
        assert [(out.shape, out.dtype) for out in traced.out_avals] == [(shape, dtype)]
        for equation in equations(traced.jaxpr):
            assert equation.primitive.name in allowed
            assert equation.primitive.name != "rem" or equation.outvars[0].aval.dtype.kind == "u"
            assert all(x.aval.dtype.itemsize <= dtype().itemsize for x in [*equation.invars, *equation.outvars])
