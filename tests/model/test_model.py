import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import gbm

import jaxepi
from jaxepi import JaxepiError, Model, models


def decay(t, x, p):
    return {"I": -p["gamma"] * x["I"]}


def make(drift=decay, diffusion=None, **changes):
    return Model(drift, diffusion, **{"params": {"gamma": 0.5}, "initial": {"I": 1}, **changes})


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: make(lambda t, x, p: {"I": -p["gama"] * x["I"]}), "Did you mean 'gamma'"),
        (lambda: make(lambda t, x, p: {"I": -x["i"]}), "Did you mean 'I'"),
        (lambda: make(lambda t, x, p: {"i": 0}), "Did you mean 'I'"),
        (lambda: make(lambda t, x, p: {}), "no term for the state 'I'"),
        (lambda: make(lambda t, x, p: [0]), "must be a dict"),
        (lambda: make(lambda t, x, p: {"I": jnp.ones(3)}), r"shape \(3,\)"),
        (lambda: make(lambda t, x, p: {"I": 1 if x["I"] > 0 else 0}), "jnp.where"),
        (lambda: make(lambda t, x, p: {"I": np.exp(x["I"])}), "jax.numpy"),
        (lambda: make(lambda t, x, p: {"I": 1 / (x["I"] - 1)}), "not finite at the start"),
        (lambda: make(lambda x, p: {}), r"f\(t, x, p\)"),
        (lambda: make(diffusion=lambda t, x, p: {"I": x["I"]}), "name each Brownian motion"),
        (lambda: make(infectd=["I"]), "Did you mean 'infected'"),
        (lambda: make(infected=["J"]), "Unknown state 'J'"),
        (lambda: make(calculus="stratanovich"), "Did you mean 'stratonovich'"),
        (lambda: make(initial={"I": -1}), "negative.*signed"),
        (lambda: make(params={"gamma": np.nan}), "finite"),
        (lambda: make(params={"gamma": "fast"}), "must be a number"),
        (lambda: make(params={"gamma": 1, "I": 2}), "both a parameter and a state"),
        (lambda: make().replace(gama=1), "Did you mean 'gamma'"),
        (lambda: make().replace(gamma=[1, 2]), "grid"),
        (lambda: models.sis(sigmaa=1), "Did you mean 'sigma'"),
        (lambda: models.sis(gamma=-1), "cannot be negative"),
        (lambda: models.sirs_logistic(incidence="bilnear"), "Did you mean 'bilinear'"),
    ],
)
def test_faults_are_named_when_the_model_is_made(build, message):
    with pytest.raises(JaxepiError, match=message):
        build()


def test_a_model_is_an_immutable_pytree_in_the_users_order():
    model = models.seir()
    doubled = jax.jit(lambda m: m.replace(beta=2 * m.params["beta"]))(model)
    assert list(doubled.initial) == ["S", "E", "I", "R"]
    assert (model.params["beta"], doubled.params["beta"]) == (0.9, pytest.approx(1.8))
    assert jax.grad(lambda m: m.params["gamma"] * m.initial["S"])(model).params["gamma"] == pytest.approx(0.98)
    with pytest.raises(TypeError, match="replace"):
        model.params["beta"] = 1


def test_a_model_can_be_made_inside_a_trace():
    def end(rate):
        model = Model(lambda t, x, p: {"X": -rate * x["X"] * p["k"]}, params={"k": rate}, initial={"X": 1})
        return jaxepi.integrate(model, t_end=1, dt=1e-3)["X"][-1]

    assert jax.jit(jax.grad(end))(0.5) == pytest.approx(-np.exp(-0.25), rel=1e-3)


def test_initial_values_follow_what_they_are_made_of():
    initial = {"S": lambda v: v["N"] - v["I"], "I": lambda v: v["N"] / 100}
    model = Model(lambda t, x, p: {"S": 0, "I": 0}, params={"N": 1000}, initial=initial)
    assert dict(model.replace(N=200).initial) == {"S": 198, "I": 2}
    assert dict(model.replace(I=50).replace(N=200).initial) == {"S": 150, "I": 50}
    assert jax.grad(lambda m: jaxepi.integrate(m, t_end=1, dt=1)["S"][-1])(model).params["N"] == pytest.approx(0.99)


def test_incidence_functions():
    f, S, I, R = models.incidence, 2.0, 3.0, 5.0
    found = [
        f.bilinear,
        f.standard,
        f.saturated(0.5),
        f.non_monotone(0.5),
        f.liu_levin_iwasa(0.5, 2, 3),
        f.beddington_deangelis(1, 2),
    ]
    assert [g(S, I, R) for g in found] == pytest.approx([6, 0.6, 6 / 2.5, 6 / 5.5, 18 / 14.5, 6 / 9])
    same = [jax.tree.structure(models.sirs_logistic(incidence=f.saturated(0.5))) for _ in range(2)]
    assert same[0] == same[1]  # so they share compiled code


def test_noise_around_the_equilibrium_follows_the_parameters():
    model = models.sirs_saturated(k=0.4, d=0.1)
    star = jaxepi.equilibria(model)[-1].state
    assert list(model.diffusion(0, star, model.params)["B"].values()) == pytest.approx([0, 0, 0], abs=1e-6)


def test_float64_keeps_every_digit_and_leaves_jax_alone():
    result = jaxepi.simulate(gbm(mu=0.1, sigma=0), t_end=1, dt=0.1, paths=8, dtype="float64")
    assert result.X_mean[-1] == pytest.approx(1.01**10, rel=1e-14)
    assert not jax.config.jax_enable_x64


def test_importing_changes_no_setting_and_loads_no_plotting():
    script = (
        "import os, sys, jax; before = dict(os.environ), dict(jax.config.values); from jaxepi import *;"
        "assert before[0] == dict(os.environ) and all(jax.config.values[k] == v for k, v in before[1].items());"
        "assert not {'matplotlib', 'xarray', 'diffrax', 'numba'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_a_model_that_jit_has_closed_over_still_runs_in_the_other_precision():
    model = jaxepi.models.sis()
    scaled = jax.jit(lambda x: x * model.params["beta"])
    scaled(1.0)
    with jax.enable_x64():
        assert jax.jit(lambda own: own.params["beta"])(model) == 0.9
