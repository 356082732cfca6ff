"""The programs that jaxepi is compared with, each tuned as well as we know how.

Each returns a function that runs `paths` paths and gives the mean of I at the saved times.
"""

from concurrent.futures import ThreadPoolExecutor

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numpy as np
from common import CORES
from jax.flatten_util import ravel_pytree

from jaxepi.model.model import structure_of


def threaded(one_path, chunk, dtype="float32", state="I"):
    """`one_path(key)` under vmap, a chunk of paths a call and a thread a core, with its moments."""

    @jax.jit
    def run_chunk(index):
        values = jax.vmap(one_path)(jax.random.split(jax.random.fold_in(jax.random.key(0), index), chunk))
        return jax.tree.map(lambda v: (v.mean(0), v.std(0)), values)

    def work(index):
        with jax.enable_x64(dtype == "float64"):
            return jax.device_get(run_chunk(index))

    def run(paths):
        with ThreadPoolExecutor(CORES) as pool:
            parts = list(pool.map(work, range(paths // chunk)))
        return np.mean([part[state][0] for part in parts], axis=0)

    return run


def diffrax_path(model, t_end, steps, saves, solver="milstein", observe=None):
    """A function from a key to one path of `model`'s own equations, by Diffrax.

    `observe(state)` is saved at every step in place of the state.
    """
    noises = structure_of(model).noises
    ends = np.cumsum([0, *(int(np.prod(j.shape)) for j in noises)])

    def one_path(key, **values):
        params = {name: jnp.asarray(value, float) for name, value in (model.params | values).items()}
        start, unravel = ravel_pytree({name: jnp.asarray(value, float) for name, value in model.initial.items()})

        def drift(t, y, _):
            return ravel_pytree(dict(model.drift(t, unravel(y), params)))[0]

        def diffusion(t, y, _):
            x = unravel(y)
            g = model.diffusion(t, x, params)

            def apply(dw):
                dw = {j.name: dw[a:b].reshape(j.shape) for j, a, b in zip(noises, ends, ends[1:])}
                terms = {k: sum((g[j][k] * dw[j] for j in g if k in g[j]), jnp.zeros_like(x[k])) for k in x}
                return ravel_pytree(terms)[0]

            if ends[-1] == 1:
                return apply(jnp.ones(1))
            if solver == "milstein":
                return jnp.stack([apply(unit) for unit in jnp.eye(ends[-1])], -1)
            return lineax.FunctionLinearOperator(apply, jax.ShapeDtypeStruct((ends[-1],), y.dtype))

        brownian = diffrax.UnsafeBrownianPath(() if ends[-1] == 1 else (int(ends[-1]),), key)
        if observe is not None:
            saveat = diffrax.SaveAt(steps=True, fn=lambda t, y, _: observe(unravel(y)))
        else:
            saveat = diffrax.SaveAt(t1=True) if saves == 1 else diffrax.SaveAt(t0=True, steps=steps // (saves - 1))
        ys = diffrax.diffeqsolve(
            diffrax.MultiTerm(diffrax.ODETerm(drift), diffrax.ControlTerm(diffusion, brownian)),
            diffrax.ItoMilstein() if solver == "milstein" else diffrax.Euler(),
            0.0,
            float(t_end),
            None,
            start,
            saveat=saveat,
            stepsize_controller=diffrax.StepTo(np.linspace(0, t_end, steps + 1)),
            adjoint=diffrax.ForwardMode(),
            max_steps=steps,
            throw=False,
        ).ys
        return ys if observe is not None else jax.vmap(unravel)(ys)

    return one_path


def scan_path(model, t_end, steps, saves):
    """The loop that most people write first: `lax.scan` with `jax.random.normal`, for one noise."""
    params, dt = {name: float(value) for name, value in model.params.items()}, t_end / steps

    def diffusion(x):
        return {name: jnp.zeros(()) for name in x} | model.diffusion(0.0, x, params)["B"]

    def step(x, z):
        dw, f = z * dt**0.5, model.drift(0.0, x, params)
        g, slope = jax.jvp(diffusion, (x,), (diffusion(x),))
        return {k: x[k] + f[k] * dt + g[k] * dw + 0.5 * slope[k] * (dw * dw - dt) for k in x}, None

    def interval(x, key):
        x = jax.lax.scan(step, x, jax.random.normal(key, (steps // (saves - 1),)))[0]
        return x, x

    def one_path(key):
        start = {name: jnp.asarray(value, float) for name, value in model.initial.items()}
        return jax.lax.scan(interval, start, jax.random.split(key, saves - 1))[1]

    return one_path


def numba_sirs(model, t_end, steps, saves):
    """`sirs_logistic` by hand, with `prange` over paths and Numba's own normals, which are float64."""
    import numba

    b, mu, K, eta, psi, phi, kappa, sigma = map(float, model.params.values())
    S0, I0, R0 = map(float, model.initial.values())
    dt, stride = t_end / steps, steps // (saves - 1)

    @numba.njit(parallel=True, fastmath=True)
    def sums(paths):
        total = np.zeros((CORES, saves - 1, 6))
        for core in numba.prange(CORES):
            np.random.seed(core)
            for _ in range(paths // CORES):
                S, I, R = S0, I0, R0
                for save in range(saves - 1):
                    for _ in range(stride):
                        dw, N = np.random.standard_normal() * dt**0.5, S + I + R
                        f = S * I / N
                        noise = sigma * f * (dw + 0.5 * sigma * (S - I) / N * (dw * dw - dt))
                        S, I, R = (
                            S + ((b - (b - mu) * N / K) * N - mu * S - eta * f + psi * R) * dt - noise,
                            I + (eta * f - (mu + phi + kappa) * I) * dt + noise,
                            R + (phi * I - (mu + psi) * R) * dt,
                        )
                    for i, value in enumerate((S, I, R, S * S, I * I, R * R)):
                        total[core, save, i] += value
        return total.sum(0)

    return lambda paths: sums(paths)[:, 1] / paths
