"""The pure functions under JAX's transformations and strict settings, with closures and pytrees."""

import functools
import gc
import pickle
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_within, quietly
from jax import lax

import jaxepi
from jaxepi import JaxepiError, JaxepiWarning, Model, from_flows

COUNTS = {"time": range(1, 8), "y": [3, 5, 2, 2, 1, 0, 0]}


def ward(infection="b * S * I / N", b=1.5):
    return from_flows(
        {"S -> I": infection, "I -> S": "I"},
        params={"b": b, "N": 60},
        initial={"S": "N - I", "I": 5},
        infected=["I"],
        demographic_noise=True,
        observe={"y": "binomial(I, 0.6)"},
    )


def likelihood(model, table=COUNTS, paths=20_000):
    return jaxepi.log_likelihood(model, table, dt=1, paths=paths, scheme="exact")


def test_a_derived_start_under_jit():
    found = jax.jit(lambda b: likelihood(ward().replace(b=b)))(1.5)
    assert_within(found.value, -11.7519, found.stderr)  # by the forward algorithm


@pytest.mark.slow
def test_cohorts_with_their_own_sizes_under_jit_and_grad():
    table = {"cohort": ["a", "a", "b", "c"], "time": [1, 2, 1, 1], "y": [3, 2, 6, 4], "N": [30, 30, 50, None]}

    def value(b):
        return likelihood(ward().replace(b=b), table, 500).value

    assert jax.jit(value)(2.0) == pytest.approx(float(value(2.0)), rel=1e-5)
    np.testing.assert_allclose(jax.jit(jax.grad(value))(2.0), jax.grad(value)(2.0), rtol=1e-4)


@pytest.mark.slow
def test_a_rate_that_closes_over_a_value_is_like_one_that_reads_a_parameter():
    def by_closure(b):
        return likelihood(ward(lambda t, x, p: b * x["S"] * x["I"] / p["N"]), paths=500).value

    expected = jax.value_and_grad(lambda b: likelihood(ward(b=b), paths=500).value)(1.5)
    np.testing.assert_allclose(jax.jit(jax.value_and_grad(by_closure))(1.5), expected, rtol=1e-3)


class Rate:
    def __init__(self, b):
        self.b = b

    def drift(self, t, x, p):
        return growth(self.b, t, x, p)


def growth(b, t, x, p):
    return {"I": b * (1 - x["I"]) * x["I"] - p["g"] * x["I"]}


def noise(t, x, p):
    return {"B": {"I": 0.5 * x["I"]}}


HOLDERS = {
    "closure": lambda b: lambda t, x, p: growth(b, t, x, p),
    "default": lambda b: lambda t, x, p, own={"b": b}: growth(own["b"], t, x, p),
    "partial": lambda b: functools.partial(growth, b),
    "object": lambda b: Rate(b).drift,
}


@pytest.mark.parametrize("holder", ["closure", *(pytest.param(k, marks=pytest.mark.slow) for k in [*HOLDERS][1:])])
def test_thresholds_in_a_value_that_the_drift_holds(holder):
    def rate(b):
        model = Model(HOLDERS[holder](b), noise, params={"g": 0.5}, initial={"I": 0.1}, infected=["I"])
        return jaxepi.invasion_rate(model).value

    np.testing.assert_allclose(jax.value_and_grad(rate)(0.9), [0.9 - 0.5 - 0.125, 1], rtol=1e-4)


@pytest.mark.slow
def test_closures_in_starts_events_and_noise():
    def end(a):
        events = {"double": {"at": 0.5, "set": {"X": lambda t, x, p: a * x["X"]}}}
        model = Model(lambda t, x, p: {"X": a}, initial={"X": lambda p: a**2}, events=events)
        return jaxepi.integrate(model, t_end=1, dt=0.25)["X"][-1]

    a = jnp.array([2.0, 3.0])
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(end)))(a), 3 * a**2 + a + 0.5, rtol=1e-5)

    def chance(sigma):
        diffusion = lambda t, x, p: {"B": {"I": sigma * x["I"]}}  # noqa: E731
        model = Model(lambda t, x, p: {"I": 0.5 * sigma**2 * x["I"]}, diffusion, initial={"I": 1}, infected=["I"])
        return jaxepi.extinction_probability(model, times=1, extinct_below=1 / np.e, dt=0.01, paths=50_000).value

    # The logarithm is a Brownian motion, which reaches -1 with the probability 2 Φ(-1 / σ).
    assert_within(jax.jit(jax.grad(chance))(1.0), 2 * np.exp(-0.5) / (2 * np.pi) ** 0.5, 0.01)


def with_network(net):
    return Model(
        lambda t, x, p: {"X": p["net"](jnp.stack([t, 1.0]))[0]}, params={"net": net}, initial={"X": 1}, signed=["X"]
    )


def test_an_equinox_module_as_a_parameter():
    first, second = (eqx.nn.MLP(2, 1, 4, 1, jnp.tanh, key=jax.random.key(seed)) for seed in (0, 1))
    model = with_network(first)

    def by_hand(net):
        return 1 + sum(net(jnp.array([t, 1.0]))[0] / 4 for t in np.arange(4) / 4)

    def end(net):
        return jaxepi.integrate(model.replace(net=net), t_end=1, dt=0.25)["X"][-1]

    found, expected = (eqx.filter_jit(eqx.filter_value_and_grad(function))(second) for function in (end, by_hand))
    assert eqx.tree_equal(found, expected, rtol=1e-4, atol=1e-6)
    np.testing.assert_array_equal(model.params["net"].layers[0].weight, first.layers[0].weight)
    run = jaxepi.simulate(model, t_end=1, dt=0.25, paths=8)
    assert run.X_mean[-1].item() == pytest.approx(float(by_hand(first)), rel=1e-5)


def test_a_module_with_another_activation_is_another_model():
    first, second = (eqx.nn.MLP(2, 1, 4, 1, f, key=jax.random.key(0)) for f in (jnp.tanh, jnp.sin))
    assert jax.tree.structure(with_network(first).params) != jax.tree.structure(with_network(second).params)
    with pytest.raises(JaxepiError, match="Build a new model"):
        with_network(first).replace(net=second)


def test_a_dict_as_a_parameter_of_flows():
    rates = {"out": {"fast": 2, "slow": np.array([0.25, 0.75])}}
    flows = {"X ->": lambda t, x, p: (p["k"]["out"]["fast"] + p["k"]["out"]["slow"].sum()) * x["X"]}
    model = from_flows(flows, params={"k": rates}, initial={"X": 1})
    assert jaxepi.integrate(model, t_end=0.1, dt=0.1)["X"][-1] == pytest.approx(0.7)
    assert pickle.loads(pickle.dumps(model.params))["k"]["out"]["fast"] == 2


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["binomial", "euler"])
def test_strict_settings(scheme):
    """They change no result; they only make JAX refuse a promotion."""
    settings = dict(dt=0.5, paths=64, scheme=scheme)
    with quietly(), jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        model = from_flows(
            {"S -> I": "b * S * (C @ I) / 60", "I -> S": "I"},
            params={"b": 1.5, "C": [[1, 0.5], [0.5, 1]]},
            initial={"S": [55, 30], "I": [5, 2]},
            infected=["I"],
            transmission=["b"],
            events={"visit": {"rate": 0.2, "set": {"S": "S + poisson(2)"}}},
            demographic_noise=True,
            observe={"y": "poisson(0.6 * sum(I) + 0.1)"},
        )

        def both(b):
            own = model.replace(b=b)
            chance = jaxepi.extinction_probability(own, times=2, extinct_below=3, **settings)
            return chance.value + jaxepi.log_likelihood(own, COUNTS, **settings).value

        slope, result = jax.grad(jax.jit(both))(1.5), jaxepi.simulate(model, t_end=1, **settings)
    assert 0 < abs(float(slope)) < np.inf and (result.I_mean > 0).all()


WRAPPERS = {
    "cond": lambda f: lambda *a: lax.cond(a[0] < 5, lambda: f(*a), lambda: jax.tree.map(jnp.zeros_like, f(*a))),
    "scan": lambda f: lambda *a: lax.scan(lambda *_: (f(*a), None), f(*a), length=2)[0],
    "checkpoint": jax.checkpoint,
}


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_an_empty_population_inside_control_flow(wrapper):
    def drift(t, x, p):
        return {"S": -x["S"] * x["I"] / (x["S"] + x["I"]), "I": jnp.zeros(())}

    path = jaxepi.integrate(Model(WRAPPERS[wrapper](drift), initial={"S": 0, "I": 0}), t_end=1, dt=0.5)
    assert path["S"][-1] == 0


@pytest.mark.parametrize("wrapper", ["checkpoint", pytest.param("scan", marks=pytest.mark.slow)])
def test_a_switch_in_time_is_seen_inside_a_call(wrapper):
    drift = WRAPPERS[wrapper](lambda t, x, p: {"X": jnp.where(t < p["until"], 1.0, 0.0)})
    model = Model(drift, params={"until": 0.83}, initial={"X": 0})
    with pytest.warns(JaxepiWarning, match="no slope in until"):
        assert np.isnan(jax.grad(lambda u: jaxepi.integrate(model.replace(until=u), t_end=2, dt=0.05)["X"][-1])(0.83))


def test_a_whole_year_from_a_parameter():
    model = Model(
        lambda t, x, p: {"X": 1.0 * (t >= p["year"].astype(int))},
        params={"year": 1951.75},
        initial={"X": 0},
        t_start=1950,
    )
    assert jaxepi.integrate(model, t_end=1953, dt=0.125)["X"][-1] == pytest.approx(2)


def test_the_derivative_of_a_path_across_a_switch():
    """I(3) = 2 exp(0.2 (3 - ln 2 / r))."""
    model = from_flows(equations={"I": "where(I > 2, 0.2, r) * I"}, params={"r": 1.0}, initial={"I": 1})

    def path(r):
        return jaxepi.integrate(model.replace(r=r), t_end=3, dt=0.001, save_at=[0.5, 3])["I"]

    with pytest.warns(JaxepiWarning, match="'I' crosses a level"):
        before, after = jax.jacrev(path)(1.0)
    assert before == pytest.approx(0.5 * 1.001**499, rel=1e-4)
    assert after == pytest.approx(0.4 * np.log(2) * np.exp(0.2 * (3 - np.log(2))), rel=0.05)


@pytest.mark.parametrize("dtype", ["float32", pytest.param("float64", marks=pytest.mark.slow)])
def test_the_derivative_after_doses_have_run_out(dtype):
    def by_hand(b):
        s, i, r = 1e4, 10, 0
        for _ in range(400):
            infections, doses, recoveries = b * s * i / 4e4, 50 * s / max(s, 1), i / 16
            gains = np.maximum([infections - recoveries, recoveries, doses], 0)
            back = max(infections + doses - s, 0) * gains / gains.sum()
            s, i, r = max(s - infections - doses, 0), i + infections - recoveries - back[0], r + recoveries - back[1]
        return r

    flows = {"S -> I": "b * S * I / 1e4", "I -> R": "I / 4", "S -> V": "200 * S / max(S, 1)"}
    model = from_flows(flows, params={"b": 0.5}, initial={"S": 1e4, "I": 10, "R": 0, "V": 0})
    with jax.enable_x64(dtype == "float64"):
        slope = jax.grad(lambda b: jaxepi.integrate(model.replace(b=b), t_end=100, dt=0.25)["R"][-1])(0.5)
    assert slope == pytest.approx((by_hand(0.5 + 1e-7) - by_hand(0.5 - 1e-7)) / 2e-7, rel=1e-3)


@pytest.mark.slow
def test_a_fit_of_a_pytree_is_the_least_squares_line():
    line = eqx.nn.Linear(1, 1, key=jax.random.key(0))
    equations = {"X": lambda t, x, p: p["line"](t[None])[0]}
    observe = {"y": "normal(change(X), 0.3)"}
    model = from_flows(equations=equations, params={"line": line}, initial={"X": 0}, signed=["X"], observe=observe)
    table = {"time": [1, 2, 3, 4, 5], "y": [1.2, 1.4, 2.1, 2.4, 3.1]}
    with pytest.warns(JaxepiWarning, match="The step dt = 1 biases"):  # it takes the line at each step's start
        fit = jaxepi.calibrate(model, table, fit=["line"], bounds={"line": (-10, 10)}, dt=1)
    found = fit.model.params["line"]
    np.testing.assert_allclose([found.weight.item(), found.bias.item()], np.polyfit(range(5), table["y"], 1), atol=0.01)


def test_a_replaced_model_is_not_kept_alive():
    kept = weakref.ref(ward().replace(b=2.0))
    gc.collect()
    assert kept() is None


def test_no_tracer_leaks():
    with jax.checking_leaks():
        found = jax.jit(lambda beta: jaxepi.r0(jaxepi.models.sis().replace(beta=beta, gamma=0.5)))(1.0)
    assert found == pytest.approx(2)


@pytest.mark.parametrize("doses", [25.0, 50.0])
def test_the_derivative_when_doses_run_out_just_at_the_end_of_a_step(doses):
    """V(5) = 2 v (1 - exp(-50 / v)) exp(50 / v - 2.5), and V + R is 100."""
    model = from_flows({"S -> V": "v", "V -> R": "0.5 * V"}, params={"v": 1.0}, initial={"S": 100, "V": 0, "R": 0})
    slopes = jax.jacrev(lambda v: dict(jaxepi.integrate(model.replace(v=v), t_end=5, dt=0.01).states))(doses)
    growth = np.exp(50 / doses)
    assert slopes["V"][-1] == pytest.approx(2 * np.exp(-2.5) * (growth - 1 - 50 / doses * growth), rel=0.02)
    assert slopes["V"][-1] + slopes["R"][-1] == pytest.approx(0, abs=1e-3)
