"""Answers that do not come from jaxepi: exact laws, a PDE solver and an exact jump process."""

import itertools

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.sparse.linalg import expm_multiply, splu
from scipy.stats import binom, chi2, norm
from scipy.stats import gamma as gamma_law


def gbm_passage(mu, sigma, level, t):
    """The probability that dX = μX dt + σX dB, from 1, has touched `level` by `t`."""
    nu, h, spread = mu - sigma**2 / 2, np.log(level), sigma * np.sqrt(t)
    return norm.cdf((h - nu * t) / spread) + np.exp(2 * nu * h / sigma**2) * norm.cdf((h + nu * t) / spread)


def sis_passage(times, *, beta=0.9, gamma=0.5, sigma=0.8, start=0.1, level=1e-3, cells=3000, dt=0.01):
    """The same for `sis`, from the backward Kolmogorov equation by Crank–Nicolson.

    In z = ln(I / (1 − I)) the noise is σ dB, and the drift β − γ(1 + e^z) + σ²(I − ½).
    """
    z = np.linspace(np.log(level / (1 - level)), 4.5, cells)
    dz, drift = z[1] - z[0], beta - gamma * (1 + np.exp(z)) + sigma**2 * (1 / (1 + np.exp(-z)) - 0.5)
    down, up = sigma**2 / 2 / dz**2 - drift / 2 / dz, sigma**2 / 2 / dz**2 + drift / 2 / dz
    down[0] = up[0] = up[-1] = 0  # absorbed at the level, and reflected at the top
    generator = sparse.diags([down[1:], -down - up, up[:-1]], [-1, 0, 1], format="csc")
    implicit = splu(sparse.identity(cells, format="csc") - dt / 2 * generator)
    u, found = (z == z[0]).astype(float), [0.0]
    for step in range(round(np.max(times) / dt)):
        # Two implicit half steps at first damp the jump in the initial condition.
        u = implicit.solve(implicit.solve(u) if step < 4 else u + dt / 2 * (generator @ u))
        found.append(np.interp(np.log(start / (1 - start)), z, u))
    return np.interp(times, dt * np.arange(len(found)), found)


def sir_jumps(beta, gamma, people, cases, t_end, runs, seed=0):
    """Gillespie's exact simulation of a closed SIR. Gives S and I at `t_end` for each run."""
    random = np.random.default_rng(seed)
    S, I, t = np.full(runs, people - cases), np.full(runs, cases), np.zeros(runs)
    going = np.arange(runs)
    while going.size:
        infection, recovery = beta * S[going] * I[going] / people, gamma * I[going]
        t[going] += random.exponential(1 / (infection + recovery))
        infects = random.random(going.size) * (infection + recovery) < infection
        going, infects = going[t[going] <= t_end], infects[t[going] <= t_end]
        S[going] -= infects
        I[going] += np.where(infects, 1, -1)
        going = going[I[going] > 0]
    return S, I


def floquet_rate(matrix, stops):
    """The growth rate of v′ = matrix(t) v, which is smooth between the stops and repeats after the last."""
    size = len(matrix(0))
    flow, growth = np.eye(size), 0.0
    for begin, end in itertools.pairwise(stops):

        def field(t, v, begin=begin, end=end):
            inside = np.clip(t, begin + 1e-9 * (end - begin), end - 1e-9 * (end - begin))
            return (matrix(inside) @ v.reshape(size, size)).ravel()

        flow = (
            solve_ivp(field, (begin, end), flow.ravel(), "DOP853", rtol=1e-11, atol=1e-40).y[:, -1].reshape(size, size)
        )
        growth += np.log(np.abs(flow).max())
        flow /= np.abs(flow).max()
    return (growth + np.log(np.abs(np.linalg.eigvals(flow)).max())) / (stops[-1] - stops[0])


class MasterEquation:
    """Of a jump process. `moves(state)` lists (rate, next state), and states are tuples."""

    def __init__(self, moves, start):
        self.states, places, entries = [start], {start: 0}, []
        for i, state in enumerate(self.states):
            for rate, after in moves(state):
                if rate > 0:
                    if after not in places:
                        places[after] = len(self.states)
                        self.states.append(after)
                    entries += [(rate, places[after], i), (-rate, i, i)]
        rates, rows, columns = zip(*entries)
        self.generator = sparse.csc_matrix((rates, (rows, columns)), (len(self.states),) * 2)
        self.states = np.array(self.states)

    def law(self, t):
        return expm_multiply(self.generator * t, np.eye(1, len(self.states))[0])


def sir_final_sizes(beta, people, cases):
    """The law of the number ever infected beside the first cases, from the chain of jumps. Recoveries are at rate 1."""
    chance = np.zeros((people + 1, people + 2))
    chance[people - cases, cases] = 1
    for S in range(people - cases, -1, -1):
        infects = beta * S / (beta * S + people)
        for I in range(people - S, 0, -1):
            chance[S - 1, I + 1] += infects * chance[S, I]
            chance[S, I - 1] += (1 - infects) * chance[S, I]
    return chance[people - cases :: -1, 0]


def sis_leaps(beta, people, cases, dt, steps):
    """The law of I after binomial leaps of an SIS with recoveries at rate 1."""
    counts = np.arange(people + 1)
    step = np.zeros((people + 1, people + 1))
    for I in counts:
        gained = binom.pmf(counts[: people - I + 1], people - I, -np.expm1(-dt * beta * I / people))
        step[I] = np.convolve(gained, binom.pmf(counts[: I + 1], I, np.exp(-dt)))
    return np.linalg.matrix_power(step, steps)[cases]


def survivors(people, mu, sigma, t):
    """The law of how many are left, if each dies at the rate `mu` with gamma noise of size `sigma`."""
    hazard = gamma_law(mu**2 * t / sigma**2, scale=sigma**2 / mu)
    quantiles = hazard.ppf((np.arange(200_000) + 0.5) / 200_000)
    return np.array([binom.pmf(k, people, np.exp(-quantiles)).mean() for k in range(people + 1)])


def assert_law(samples, law):
    """Pearson's test at the level 1e-4, with neighbouring values joined until each cell expects ten."""
    expected = len(samples) * np.asarray(law)
    cells = np.unique(
        np.minimum(np.cumsum(np.minimum(expected, 10)) // 10, np.minimum(expected, 10).sum() // 10 - 1),
        return_inverse=True,
    )[1]
    seen = np.bincount(cells[np.asarray(samples, int)], minlength=cells.max() + 1)
    expected = np.bincount(cells, expected)
    assert chi2.sf(((seen - expected) ** 2 / expected).sum(), len(expected) - 1) > 1e-4, (seen, expected.round())


def noisy_sis_extinctions(beta, sigma, people, cases, dt, times):
    """P(I = 0) in an SIS with recoveries at rate 1, whose beta has gamma noise that is held over each `dt`."""
    I = np.arange(people + 1)
    gains = I * (people - I) / people
    infections, recoveries = np.diag(gains[:-1], 1) - np.diag(gains), np.diag(I[1:], -1) - np.diag(I)
    hazards = [beta * dt]
    if sigma:
        hazards = gamma_law(beta**2 * dt / sigma**2, scale=sigma**2 / beta).ppf((np.arange(2000) + 0.5) / 2000)
    step = np.mean([expm(hazard * infections + dt * recoveries) for hazard in hazards], 0)
    return np.array([np.linalg.matrix_power(step, round(t / dt))[cases, 0] for t in times])


def cohort(chances, times, total, random):
    """A table of how many of `total` had died out by each time."""
    extinct = np.cumsum(random.multinomial(total, np.diff(np.r_[0, chances, 1])))[:-1]
    return {"time": times, "extinct": extinct, "total": total, "cohort": "all"}
