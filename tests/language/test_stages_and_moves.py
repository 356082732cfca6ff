"""Erlang waits, and moves between the elements of a state."""

import functools

import jax
import numpy as np
import pytest
from helpers import among_people, assert_within, quietly
from scipy import linalg, optimize, stats

import jaxepi
from jaxepi import from_flows

BARE = {"quantiles": (), "keep_paths": 0}


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["log-milstein", "binomial", "exact"])
def test_a_wait_is_erlang_and_other_exits_act_on_every_stage(scheme):
    model = from_flows(
        {"E -> I": "kappa * E", "E ->": lambda t, x, p: 0.2 * x["E"]},
        stages={"E -> I": 3},
        counts={"onsets": "E -> I", "deaths": "E ->"},
        events={"look": {"at": 1, "set": {"seen": "E"}}, "halve": {"at": 2, "set": {"E": "E / 2"}}},
        params={"kappa": 0.5},
        initial={"E": 40, "I": 0, "seen": 0},
        infected=["E"],
        demographic_noise=scheme != "log-milstein",
    )
    times = np.array([1, 2, 3])
    result = jaxepi.simulate(model, t_end=3, dt=0.002, paths=512, save_at=times, scheme=scheme, **BARE)
    waiting = 40 * stats.gamma(3, scale=1 / 1.5).sf(times) * np.exp(-0.2 * times) * [1, 0.5, 0.5]
    assert_within(result.E_mean, waiting, result.E_std / 512**0.5 + (0.05 if scheme == "log-milstein" else 0.005))
    assert result.seen_mean[0] == pytest.approx(result.E_mean[0]) and not any("stage" in name for name in result)
    np.testing.assert_allclose(
        (result.E_mean + result.onsets_mean + result.deaths_mean)[0], 40, rtol=1e-2 * (scheme == "log-milstein") + 1e-6
    )


@pytest.mark.slow
def test_thresholds_with_stages():
    model = from_flows(
        {"-> S": "mu * N", "S -> E": "beta * S * I / N", "E -> I": "kappa * E", "I ->": "(gamma + mu) * I"}
        | {"S ->": "mu * S", "E ->": "mu * E"},
        stages={"E -> I": 4},
        params={"beta": 2, "kappa": 0.3, "gamma": 0.5, "mu": 0.1, "N": 1e6},
        initial={"S": "N - 1", "E": 1, "I": 0},
        infected=["E", "I"],
        transmission=["S -> E"],
        demographic_noise=True,
    )
    survives = (1.2 / 1.3) ** 4
    report = jaxepi.threshold(model)
    rate = optimize.brentq(lambda rate: 2 / (rate + 0.6) * (1.2 / (rate + 1.3)) ** 4 - 1, 0, 1)
    assert report.r0 == pytest.approx(2 / 0.6 * survives)
    assert report.invasion_rate.value == pytest.approx(rate, rel=1e-9)
    assert report.outbreak_probability.value == pytest.approx(survives * (1 - 1 / report.r0))
    endemic = report.equilibria[-1].state
    assert list(endemic) == ["S", "E", "I"] and sum(endemic.values()) + 5 * endemic["I"] == pytest.approx(1e6)
    path = jaxepi.integrate(model, t_end=1, dt=0.1, key=0, scheme="binomial")
    assert list(path.states) == ["S", "E", "I"] and path["E"][0] == 1


TRAVEL = np.array([[-9, 0.6, 0], [0.2, 0, 0.5], [0.9, 0, 7]])  # the diagonal does not count
AGEING = np.array([[0, 0.3], [0, 0]])


def generator(rates):
    rates = rates - np.diag(np.diag(rates))
    return rates - np.diag(rates.sum(1))


@functools.cache
def travellers():
    return among_people(
        {"X ->": "0.1 * X"},
        {"X": [[3000, 500, 1000], [700, 0, 0]]},
        {"M": TRAVEL, "A": AGEING},
        moves={"X": {"region": "M", "age": "A"}},
        groups={"age": ["young", "old"], "region": ["a", "b", "c"]},
    )


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["euler", "binomial", "exact"])
def test_people_move_independently_along_each_axis(scheme):
    with quietly():
        result = jaxepi.simulate(travellers(), t_end=1, dt=0.002, paths=2048, save_at=[1], scheme=scheme, **BARE)
    chances = np.kron(*(linalg.expm(generator(rates)) for rates in (AGEING, TRAVEL))) * np.exp(-0.1)
    first = travellers().initial["X"].ravel()
    mean, variance = first @ chances, first @ (chances * (1 - chances))
    assert_within(result.X_mean.values.ravel(), mean, np.sqrt(variance / 2048) + 2e-4 * mean)
    assert_within(result.X_std.values.ravel() ** 2 / variance, 1, np.sqrt(2 / 2048))


@functools.cache
def patches():
    return among_people(
        {"-> I": "beta * I", "I ->": "I"},
        {"I": [1, 0, 0]},
        {"beta": [0.2, 3, 0.5], "M": TRAVEL, "m": 1},
        moves={"I": "m * M"},
        infected=["I"],
        transmission=["beta"],
    )


def chance_of_ending(m, t_end):
    from scipy.integrate import solve_ivp

    beta = np.array([0.2, 3, 0.5])
    found = solve_ivp(
        lambda _, q: (1 - q) * (1 - beta * q) + m * generator(TRAVEL) @ q, (0, t_end), [0] * 3, rtol=1e-10, atol=1e-12
    )
    return found.y[0, -1]


def test_thresholds_and_slopes_with_moves():
    report = jaxepi.threshold(patches())
    assert report.invasion_rate.value == pytest.approx(
        np.linalg.eigvals(generator(TRAVEL) + np.diag([-0.8, 2, -0.5])).max()
    )
    assert report.outbreak_probability.value == pytest.approx(1 - chance_of_ending(1, 100), rel=1e-6)

    def chance(m, seed):
        settings = {"times": 2, "extinct_below": 0, "dt": 0.01, "paths": 4096, "scheme": "binomial"}
        return jaxepi.extinction_probability(patches().replace(m=m), seed=seed, **settings).value

    slopes = np.array([jax.grad(chance)(1.0, seed) for seed in range(8)])
    assert_within(
        slopes.mean(), (chance_of_ending(1.001, 2) - chance_of_ending(0.999, 2)) / 0.002, slopes.std(ddof=1) / 8**0.5
    )
