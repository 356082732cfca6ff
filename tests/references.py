"""Answers that do not come from jaxepi: exact laws, a PDE solver and an exact jump process."""

import itertools

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import splu
from scipy.stats import norm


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
