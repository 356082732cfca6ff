"""Where a GPU or a TPU computes otherwise than a CPU: on the lowered program, or emulated with NumPy."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export

import jaxepi
from jaxepi import JaxepiError, Model, models
from jaxepi.base import checks
from jaxepi.model.model import cast, coefficients
from jaxepi.paths.clock import make_clock
from jaxepi.thresholds import linear
from jaxepi.xla import guards
from jaxepi.xla.staging import Staged, bind

_NUMPY = dict(abs=np.abs, lt=np.less, eq=np.equal, mul=np.multiply, div=np.divide, add=np.add, sub=np.subtract)


def emulated(function, *args, **operations):
    """With NumPy, which like a GPU keeps subnormal numbers."""

    def apply(equation, operands, _):
        name = equation.primitive.name
        operands = [np.asarray(value, variable.aval.dtype) for value, variable in zip(operands, equation.invars)]
        if name == "select_n":
            return [np.where(operands[0], operands[2], operands[1])]
        operation = (_NUMPY | operations).get(name)
        return [operation(*operands)] if operation else bind(equation, operands)

    with np.errstate(all="ignore"):
        return Staged(function, *args, inline_custom_rules=True).replay(jax.tree.leaves(args), apply)


def test_ratios_of_subnormal_numbers_stay_finite():
    vectors = np.float32([1e-30, 2e-38, 2e-39, 1e-45, 0])

    def share(infected, total):
        return jax.jvp(guards.divide, (infected, total), (infected, total / 2))

    value, slope = emulated(share, vectors / 2, vectors)
    np.testing.assert_allclose([value, slope], [[0.5, 0.5, 0, 0, 0], [0.25, 0.25, 0, 0, 0]], rtol=1e-5)
    assert np.isinf(guards.divide(jnp.ones(()), jnp.zeros(())))


@pytest.mark.parametrize("error", [-2, 0, 2])
def test_whole_days_survive_a_division_that_is_two_units_off(error):
    def divide(a, b):
        return np.float32(a / b + error * np.spacing(a / b) * (a != 0))

    for t_end, per_day in [(170, 10), (365, 100), (3650, 24), (36_500, 50), (77, 7)]:
        clock = make_clock(t_end, t_end * per_day, np.array([t_end], float), "unrolled")
        days = np.arange(t_end + 1, dtype=np.int32)
        found = emulated(lambda clock, index: clock.time(index), clock, days * per_day, div=divide)
        np.testing.assert_array_equal(found, days)


def mixing(t, x, p):
    mixing.seen.add(jax.config.jax_default_matmul_precision)
    return {"I": p["contacts"] @ x["I"]}


def test_matrix_products_have_full_precision_unless_the_user_chooses():
    mixing.seen = set()
    model = Model(mixing, params={"contacts": np.eye(2)}, initial={"I": [1, 2]})
    drift = jax.jit(lambda x: coefficients(cast(model), 0.0, {"I": x})[0]({"I": x})["I"])
    assert "precision = [HIGHEST, HIGHEST]" in export.export(drift, platforms=["tpu"])(jnp.ones(2)).mlir_module()
    mixing.seen = set()
    with jax.default_matmul_precision("bfloat16"), devices.DeviceThreads("float32") as threads:
        list(threads.map(lambda _: coefficients(cast(model), 0.0, model.initial), [0]))
    assert mixing.seen == {"bfloat16"}


def test_growth_rates_ask_a_tpu_for_its_accurate_logarithm():
    text = export.export(jax.jit(linear.top_rate), platforms=["tpu"])(jnp.ones((2, 2))).mlir_module()
    logarithms = [line for line in text.splitlines() if "stablehlo.log" in line]
    assert logarithms and all("HIGHEST" in line for line in logarithms)


def test_float64_is_refused_on_a_tpu(monkeypatch):
    monkeypatch.setattr(checks, "default_devices", lambda: [types.SimpleNamespace(platform="tpu")])
    with pytest.raises(JaxepiError, match="TPU cannot run jaxepi in float64"):
        jaxepi.simulate(models.sis(), t_end=1, dt=0.1, paths=1, dtype="float64")
