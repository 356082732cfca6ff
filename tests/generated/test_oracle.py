"""The oracle against closed forms, and the judge against numbers whose verdicts are known."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from scipy import stats
from scipy.integrate import quad
from scipy.linalg import expm

from . import cases, judge, master
from .growth import growth_rate
from .system import Schedule, Unsolvable

EXACT, LEAPS = {"scheme": "exact", "dt": 1}, {"scheme": "binomial", "dt": 0.5}
CONSTANT = Schedule()


def model(flows, initial, params=None, **tables):
    return {"flows": flows, "initial": initial, "params": params or {}, "infected": ["I"], **tables}


def dies_out(model, time, varied=(), schedule=CONSTANT, steps=EXACT):
    return master.extinction(model, schedule, varied, times=time, extinct_below=0, **steps)


def test_births_and_deaths_die_out_as_kendall_found():
    def kendall(b):
        growth = np.exp((b - 1) * 2)
        return ((growth - 1) / (b * growth - 1)) ** 2

    found = dies_out(model({"-> I": "b * I", "I ->": "I"}, {"I": 2}, {"b": 1.3}), 2, ["b"])
    assert found == approx({"value": kendall(1.3), "b": (kendall(1.3001) - kendall(1.2999)) / 2e-4}, abs=2e-5)


def test_a_schedule_acts_through_the_integral_of_its_rate():
    rate = "step(t, [0.73], [1, 0.2]) * (1 + 0.5 * cos(t))"
    hazard = quad(lambda t: (1 if t < 0.73 else 0.2) * (1 + 0.5 * np.cos(t)), 0, 2, points=[0.73])[0]
    found = dies_out(model({"I ->": f"{rate} * I"}, {"I": 3}), 2, schedule=Schedule((0.73,)))
    assert found["value"] == approx((1 - np.exp(-hazard)) ** 3, abs=1e-5)


def test_stages_give_an_erlang_wait_and_in_leaps_a_negative_binomial_one():
    staged = model({"I ->": "0.8 * I"}, {"I": 2}, stages={"I ->": 3})
    assert dies_out(staged, 2)["value"] == approx(stats.gamma(3, scale=1 / 2.4).cdf(2) ** 2, abs=1e-5)
    assert dies_out(staged, 2, steps=LEAPS)["value"] == approx(stats.binom(4, 1 - np.exp(-1.2)).sf(2) ** 2, abs=1e-8)


def test_moves_carry_each_case_independently():
    params = {"g": [1.0, 0.2], "M": [[0, 0.7], [0.3, 0]]}
    alive = expm(2 * np.array([[-1.7, 0.7], [0.3, -0.5]])).sum(1)
    found = dies_out(model({"I ->": "g * I"}, {"I": [2, 1]}, params, moves={"I": "M"}), 2)
    assert found["value"] == approx((1 - alive[0]) ** 2 * (1 - alive[1]), abs=1e-5)


@pytest.mark.parametrize("steps", [EXACT, LEAPS], ids=["exact", "leaps"])
@pytest.mark.parametrize(
    ("event", "right"),
    [
        ({"every": 0.9, "set": {"I": "I - binomial(I, 0.3)"}}, (1 - 0.7**2 / np.e) ** 2),
        ({"at": [0], "set": {"I": "0.7 * I"}}, 0.6 * (1 - 1 / np.e) + 0.4 * (1 - 1 / np.e) ** 2),
        ({"rate": "0.25 * I", "set": {"I": "I - 1"}}, (1 - np.exp(-1.5)) ** 2),
        ({"rate": "0.25", "once": True, "set": {"I": "0"}}, 1 - np.exp(-0.5) * (1 - (1 - 1 / np.e) ** 2)),
        ({"when": "I <= 1", "set": {"I": "0"}}, 1 - np.exp(-2)),
        ({"when": "t >= 0.73", "set": {"I": "I - binomial(I, 0.3)"}}, (1 - 0.7 / np.e) ** 2),
    ],
)
def test_each_kind_of_event_among_cases_that_only_recover(event, right, steps):
    recovering = model({"I ->": "0.5 * I"}, {"I": 2}, events={"event": event})
    assert dies_out(recovering, 2, schedule=Schedule((0.73,)), steps=steps)["value"] == approx(right, abs=1e-5)


@pytest.mark.parametrize("steps", [EXACT, LEAPS], ids=["exact", "leaps"])
def test_thinned_arrivals_are_poisson_in_each_cohort(steps):
    arrivals = model(
        {"-> I": "0.75 * lam", "-> I: by air": "0.25 * lam"},
        {"I": 0},
        {"lam": 4.0, "rho": 0.5},
        counts={"cases": "-> I"},
        observe={"y": "binomial(change(cases), rho)"},
    )
    table = {"cohort": list("aaab"), "time": [1, 2, 2.5, 1], "y": [5, None, 1, 2], "rho": [0.99, 0.99, 0.99, 0.4]}
    means = np.array([0.99, 0.495, 0.4])
    right = {"value": stats.poisson(4 * means).logpmf([5, 1, 2]).sum(), "lam": 8 / 4 - means.sum()}
    assert master.likelihood(arrivals, CONSTANT, ["lam"], table, **steps) == approx(right, abs=1e-4)


def test_the_derivative_in_a_rate_of_zero():
    """An import is still there at the end with the probability 2(1 − exp(−1/2)) for each unit of its rate."""
    ward = model({"-> I": "eps", "I ->": "0.5 * I"}, {"I": 10}, {"eps": 0.0}, observe={"y": "poisson(I + 0.1)"})
    left, seen = stats.binom(10, np.exp(-0.5)).pmf(range(11)), stats.poisson(np.arange(12) + 0.1).pmf(10)
    right = 2 * (1 - np.exp(-0.5)) * (left @ seen[1:] / (left @ seen[:-1]) - 1)
    found = master.likelihood(ward, CONSTANT, ["eps"], {"time": [1], "y": [10]}, **EXACT)
    assert found["eps"] == approx(right, abs=1e-4)


def sirs(events):
    flows = {"S -> I": "2 * S * I / 1000", "I -> R": "I", "R -> S": "0.3 * R"}
    return model(flows, {"S": 990, "I": 10, "R": 0}, events=events)


def susceptible_between_pulses(share, waning):
    """The mean over the period, which is 2."""
    immune = share / (1 - (1 - share) * np.exp(-2 * waning))
    return 1 - immune * (1 - np.exp(-2 * waning)) / (2 * waning)


MARKET = {"let": {"n": "binomial(S, 1 - exp(-1.5 * I / 1000))"}, "set": {"S": "S - n", "I": "I + n"}}


@pytest.mark.parametrize(
    ("event", "right"),
    [
        ({"rate": "0.2 * I", "set": {"I": "I - 1", "R": "R + 1"}}, 0.8),
        ({"rate": "0.2 * S", "set": {"S": "S - 1", "R": "R + 1"}}, 2 * 0.6 - 1),
        ({"rate": "0.5", "set": {"I": "0.4 * I"}}, 1 + 0.5 * np.log(0.4)),
        ({"every": 2, **MARKET}, 1 + np.log(2.5) / 2),
        ({"every": 2, "set": {"S": "0.6 * S", "R": "R + 0.4 * S"}}, 2 * susceptible_between_pulses(0.4, 0.3) - 1),
        ({"when": "I >= 3", "set": {"I": "0"}}, 1),
    ],
)
def test_growth_with_each_kind_of_event(event, right):
    assert growth_rate(sirs({"event": event}), Schedule(period=2))["value"] == approx(right, abs=1e-4)


def test_growth_with_stages_solves_the_euler_lotka_equation():
    staged = model({"-> I": "2 * I", "I ->": "I"}, {"I": 1}, stages={"I ->": 2})
    r = growth_rate(staged, CONSTANT)["value"]
    assert 2 * (1 - (2 / (2 + r)) ** 2) / r == approx(1, abs=1e-5)


def test_imports_leave_no_growth_rate():
    with pytest.raises(Unsolvable, match="imported"):
        growth_rate(sirs({"event": {"every": 2, "set": {"I": "I + poisson(1)"}}}), Schedule(period=2))


@pytest.mark.slow
def test_cases_are_drawn_without_jax_and_depend_only_on_the_seed():
    code = "import sys; from generated import cases; print(cases.draw(0).program(), 'jax' in sys.modules)"
    run = subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert run.stdout == f"{cases.draw(0).program()} False\n", run.stderr


@pytest.mark.parametrize(
    ("shift", "noise", "verdict"), [(0, 0.05, "right"), (0.1, 0.05, "wrong"), (0, 1, "too noisy"), (5, 1, "wrong")]
)
def test_a_mean_is_right_only_if_an_error_would_have_shown(shift, noise, verdict):
    samples = np.random.default_rng(0).normal(-7 + shift, noise, 64)
    assert judge.compare(samples, -7, judge.VALUES["likelihood"])[0] == verdict


def test_a_warning_excuses_only_what_it_is_about():
    case = cases.draw(0)._replace(exact={"value": 0, "b": 0, "eps": 0})
    said = ["The step dt = 0.5 is too coarse.", "The derivative in 'eps' is NaN."]
    assert [judge.excuses(case, quantity, said) for quantity in case.exact] == [[], [], said[1:]]
