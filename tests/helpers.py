"""Small models and assertions that the tests share."""

import contextlib
import functools
import warnings
from pathlib import Path

import numpy as np

import jaxepi

ROOT = Path(__file__).resolve().parent.parent
EXAMPLES = ROOT / "examples"
STORED = ROOT / "tests/formats"  # what earlier releases wrote


def _gbm_drift(t, x, p):
    return {"X": p["mu"] * x["X"]}


def _gbm_diffusion(t, x, p):
    return {"B": {"X": p["sigma"] * x["X"]}}


def gbm(mu=-0.1, sigma=0.5, **keywords):
    params = {"mu": mu, "sigma": sigma}
    return jaxepi.Model(_gbm_drift, _gbm_diffusion, params=params, initial={"X": 1}, infected=["X"], **keywords)


def _brownian_drift(t, x, p):
    return {"X": p["mu"]}


def _brownian_diffusion(t, x, p):
    return {"B": {"X": p["sigma"]}}


def brownian(mu=0.0, sigma=1.0, start=0.0):
    params = {"mu": mu, "sigma": sigma}
    return jaxepi.Model(
        _brownian_drift,
        _brownian_diffusion,
        params=params,
        initial={"X": start},
        infected=["X"],
        signed=["X"],
    )


def retyped(model, **keywords):
    """The same equations as a user's plain functions, with nothing known about them attached."""
    keywords = {"infected": model.infected, "transmission": model.transmission, **keywords}
    return jaxepi.Model(model.drift, model.diffusion, params=model.params, initial=model.initial, **keywords)


def assert_within(value, truth, stderr, errors=4):
    """An error so large that any value would pass is a failure: it may be at most the size of the truth, or 1."""
    value, truth, stderr = np.asarray(value), np.asarray(truth), np.asarray(stderr)
    assert (errors * stderr <= max(np.max(np.abs(truth)), 1)).all(), f"The error {stderr} is too large to test {truth}"
    assert (np.abs(value - truth) <= errors * stderr).all(), f"{value} is not within {errors} × {stderr} of {truth}"


def assert_same_result(a, b, rtol=1e-5):
    """Up to rounding, which may move a path into the next bin of a quantile's histogram."""
    assert set(a) == set(b)
    for name in a:
        if name.endswith("_quantile"):
            assert (abs(a[name] - b[name]) <= a[f"{name}_error"] + 10 * rtol * abs(a[name]) + 1e-9).all(), name
        elif not name.endswith("_quantile_error"):
            np.testing.assert_allclose(a[name], b[name], rtol=rtol, atol=rtol / 10, err_msg=name)


@contextlib.contextmanager
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxepi.JaxepiWarning)
        yield


@functools.cache
def example(name):
    """The model of a study file in examples/. Models are immutable, so tests can share them."""
    return jaxepi.load_study(EXAMPLES / name).model


@functools.cache
def _closed(recovered):
    return jaxepi.from_flows(
        {"S -> I": "beta * S * I / N", f"I -> {recovered}": "gamma * I"},
        params={"beta": 3, "gamma": 1, "N": 200},
        initial={"S": "N - I", "I": 1} | ({"R": 0} if recovered == "R" else {}),
        infected=["I"],
        transmission=["beta"],
        demographic_noise=True,
    )


def whole_sir(**values):
    return _closed("R").replace(**values)


def whole_sis(**values):
    return _closed("S").replace(**values)


def among_people(flows, initial, params=None, **keywords):
    return jaxepi.from_flows(flows, initial=initial, params=params, demographic_noise=True, **keywords)


@functools.cache
def noisy_deaths():
    """Each of 20 dies at a rate with gamma noise, for which `references.survivors` is exact."""
    return among_people(
        {"I ->": "mu * I"}, {"I": 20}, {"mu": 1, "sigma": 0.7}, noise={"B": {"mu": "sigma"}}, infected=["I"]
    )


@functools.cache
def noisy_sis():
    flows = {"S -> I": "beta * S * I / 30", "I -> S": "I"}
    return among_people(
        flows, {"S": 26, "I": 4}, {"beta": 2, "sigma": 1.5}, noise={"B": {"beta": "sigma"}}, infected=["I"]
    )


WHOLE_SIS = """
params = { beta = 1.5, gamma = 1, N = 50 }
initial = { S = "N - I", I = 25 }
run = { scheme = "exact", t_end = 20 }

[model]
infected = ["I"]
transmission = ["beta"]
demographic_noise = true
flows = { "S -> I" = "beta * S * I / N", "I -> S" = "gamma * I" }
"""
