"""The kinds of the Discrete Stochastic Models Test Suite (Evans, Gillespie and Wilkinson 2008), and its criterion."""

from pathlib import Path

import numpy as np
import pytest
from scipy import linalg

import jaxepi

PATHS, TIMES = 10_000, np.arange(1, 51)


def dimers(x, reset=np.inf):
    joined = 0 if x + 1 > reset else x + 1
    return [(joined, 0.001 * (100 - 2 * x) * (99 - 2 * x) / 2), (x - 1, 0.01 * x)]


# The start, and from each X the values that it can reach, with their rates.
MASTER_EQUATIONS = {
    "birth_death": (100, lambda x: [(x + 1, 0.1 * x), (x - 1, 0.11 * x)]),
    "immigration_death": (0, lambda x: [(x + 1, 1), (x - 1, 0.1 * x)]),
    "batch_immigration": (0, lambda x: [(x + 5, 1), (x - 1, 0.2 * x)]),
    "dimerisation": (0, lambda x: dimers(x) * (x <= 50)),
    "reset_at_a_level": (0, lambda x: dimers(x, 30) * (x <= 30)),
    "reset_at_a_time": (0, lambda x: [(x + 1, 1), (x - 1, 0.1 * x)]),
}


def exact_moments(name, size=400):
    first, jumps = MASTER_EQUATIONS[name]
    rates, values = np.zeros((size, size)), np.arange(size)
    for x in range(size):
        for to, rate in jumps(x):
            if 0 <= to < size:
                rates[x, to] += rate
    half = linalg.expm((rates - np.diag(rates.sum(1))) / 2)
    law, laws = 1.0 * (values == first), []
    for time in np.arange(1, 101) / 2:
        law = 1.0 * (values == 20) if (name, time) == ("reset_at_a_time", 22.5) else law @ half
        laws.append(law)
    mean, square = (np.array(laws[1::2]) @ values**power for power in (1, 2))
    return mean, square - mean**2


@pytest.mark.slow
@pytest.mark.parametrize("name", MASTER_EQUATIONS)
def test_the_exact_scheme_meets_the_criterion(name):
    model = jaxepi.load_study(Path(__file__).with_name(f"{name}.toml")).model
    result = jaxepi.simulate(model, t_end=50, dt=1, paths=PATHS, save_at=TIMES, scheme="exact", quantiles=())
    mean, variance = exact_moments(name)
    of_means = np.sqrt(PATHS / variance) * (result.X_mean.values - mean)
    squares = result.X_std.values**2 + (result.X_mean.values - mean) ** 2
    of_variances = np.sqrt(PATHS / 2) * (squares / variance - 1)
    assert (np.abs(of_means) > 3).sum() <= 2 and (np.abs(of_variances) > 5).sum() <= 2  # "but for chance"
