"""The chance of a major outbreak, against closed forms and Kendall's solution for rates that vary."""

import jax
import numpy as np
import pytest
from helpers import among_people, assert_within, whole_sir
from references import MasterEquation
from scipy.integrate import cumulative_trapezoid
from scipy.optimize import fsolve

import jaxepi
from jaxepi import JaxepiError, JaxepiWarning, models, outbreak_probability


@pytest.mark.parametrize("beta, cases", [(3, 1), (1.01, 4), (12, 2), (1, 1), (0.5, 3), (3, 0)])
def test_an_sir(beta, cases):
    found = outbreak_probability(whole_sir(beta=beta, I=cases))
    assert found.value == pytest.approx(max(1 - beta**-cases, 0), abs=1e-6) and found.stderr < 1e-6


@pytest.mark.slow
def test_it_is_differentiable_under_jit_and_in_the_report():
    slope = jax.jit(jax.grad(lambda beta: outbreak_probability(whole_sir(beta=beta, I=2)).value))(3.0)
    assert slope == pytest.approx(2 / 27, 1e-4)
    report = jaxepi.threshold(whole_sir())
    assert report.outbreak_probability.value == pytest.approx(2 / 3) and "major outbreak 0.66667" in str(report)


def test_hosts_and_vectors_with_a_stiff_latent_period():
    model = among_people(
        {
            "Sv -> Iv": "a * Ih * Sv / 5e6",
            "Iv -> Sv": "7 * Iv",
            "Sh -> Eh": "7 * b * Iv * Sh / 1e6",
            "Eh -> Ih": "1e5 * Eh",
            "Ih -> Sh": "Ih",
        },
        dict(Sh=1e6 - 1, Eh=0, Ih=1, Sv=5e6, Iv=0),
        dict(a=5, b=0.8),
        infected=["Eh", "Ih", "Iv"],
    )
    assert outbreak_probability(model).value == pytest.approx(1 - 1.8 / (0.8 * 6), 1e-6)


def test_groups():
    contacts, first = np.array([[1.5, 0.4], [0.9, 0.3]]), np.array([0, 2])
    model = among_people(
        {"S -> I": "S / 1000 * (contacts @ I)", "I ->": "I", "-> S": "10", "S ->": "0.01 * S"},
        {"S": 400, "I": first},
        {"contacts": contacts},
        infected=["I"],
    )
    dies = fsolve(lambda q: 1 / (1 + (1 - q) @ contacts) - q, [0.1, 0.1])
    assert outbreak_probability(model).value == pytest.approx(1 - np.prod(dies**first), 1e-6)


def test_a_continuous_reservoir():
    """A case that lasts T sheds 2T, and each unit infects 0.9 on average; so it has a geometric number of offspring."""
    model = among_people(
        {"S -> I": "2.7 * W * S / 100", "I -> S": "I"},
        dict(S=100, I=0, W=0.5),
        equations={"W": "2 * I - 3 * W"},
        infected=["I", "W"],
    )
    assert outbreak_probability(model).value == pytest.approx(-np.expm1(-0.5 * 0.9 * (1 - 1 / 1.8)), 1e-6)


def kendall(births):
    """For deaths at rate 1, on the times `TIMES`."""
    return 1 / (1 + np.trapezoid(np.exp(cumulative_trapezoid(1 - births, TIMES, initial=0)), TIMES))


TIMES = np.linspace(0, 80, 400_001)


@pytest.mark.slow
def test_seasons_a_lockdown_and_hosts_that_follow_them():
    model = among_people(
        {
            "-> S": "500 * (1 + swing * sin(t + arrival))",
            "S ->": "0.5 * S",
            "S -> I": "2 * (1 + 0.8 * cos(t + arrival)) * where(t < lifted, 0.2, 1) * S * I / 1000",
            "I ->": "I",
        },
        dict(S=999, I=1),
        dict(arrival=0, swing=0, lifted=0),
        infected=["I"],
    )
    for arrival, swing, lifted in [(0, 0, 0), (2, 0, 0), (1, 0, 1.5), (2, 0.9, 0)]:
        phase = TIMES + arrival
        hosts = 1 + swing * (0.2 * np.sin(phase) - 0.4 * np.cos(phase))
        truth = kendall(2 * (1 + 0.8 * np.cos(phase)) * np.where(lifted > TIMES, 0.2, 1) * hosts)
        found = outbreak_probability(model.replace(arrival=arrival, swing=swing, lifted=lifted))
        assert found.value == pytest.approx(truth, 3e-4) and found.stderr < 1e-3


def test_what_it_leaves_out_or_cannot_do_is_said():
    noisy = among_people(
        {"-> I": "b * I", "I ->": "I"}, {"I": 1}, {"b": 2, "s": 0}, noise={"B": {"b": "s"}}, infected=["I"]
    )
    assert outbreak_probability(noisy).value == pytest.approx(0.5)
    with pytest.warns(JaxepiWarning, match="leaves out the noise 'B'"):
        outbreak_probability(noisy.replace(s=0.3))
    for model, message in [(models.sir(), "from_flows"), (whole_sir(I=0.5), "'I' is 0.5")]:
        with pytest.raises(JaxepiError, match=message):
            outbreak_probability(model)


@pytest.mark.slow
def test_the_stationary_law_of_whole_people():
    model = among_people({"S -> I": "(1.5 * I + 2) * S / 20", "I -> S": "I"}, dict(S=15, I=5), infected=["I"])
    master = MasterEquation(lambda x: [((1.5 * x[0] + 2) * (20 - x[0]) / 20, (x[0] + 1,)), (x[0], (x[0] - 1,))], (5,))
    law = np.bincount(master.states[:, 0], master.law(200))
    found = jaxepi.stationary(model, scheme="exact", t_end=100, paths=256)
    assert found.settled
    assert_within(found.I_mean, law @ np.arange(21), found.I_mean_stderr)
    assert_within(found.I_density, law[found.I.values.astype(int)], found.I_density_stderr + 1e-4)
