"""The loop shape of GPUs and TPUs, run on the CPU and lowered for both."""

import re
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import series
from helpers import EXAMPLES, assert_same_result, example, noisy_sis, quietly
from jax import export

import jaxepi
from jaxepi import models
from jaxepi.base import resources
from jaxepi.ensemble import histograms, kernels, layout, quantiles, runner, worker
from jaxepi.extinction import multilevel, splitting
from jaxepi.thresholds import invasion
from jaxepi.xla import cpu_kernel


def test_both_shapes_give_the_same_study(as_accelerator):
    settings = dict(t_end=1, dt=0.05, paths=20_003, grid={"sigma": [0.3, 0.5, 0.8]}, extinct_below=0.07)
    settings["save_at"] = [0, 0.05, 0.15, 0.17, 0.3, 0.45, 0.6, 0.7, 0.85]
    tiled = jaxepi.simulate(models.sis(), **settings)
    as_accelerator()
    assert_same_result(tiled, jaxepi.simulate(models.sis(), **settings), rtol=1e-4)


@pytest.mark.slow
def test_both_shapes_step_array_states_alike(as_accelerator):
    model = example("lockdown.toml")
    settings = dict(t_end=0.8, dt=0.1, paths=50, save_at=[0.2, 0.4, 0.6, 0.8], extinct_below=8, dtype="float64")
    with quietly():
        tiled = jaxepi.simulate(model, **settings)
        as_accelerator()
        assert_same_result(tiled, jaxepi.simulate(model, **settings), rtol=1e-7)


def test_the_loop_is_right_without_xlas_marks(monkeypatch):
    settings = dict(t_end=1, dt=0.01, paths=100)
    marked = jaxepi.simulate(models.sis(), **settings)
    original = kernels.run_chunk.__wrapped__
    monkeypatch.setattr(cpu_kernel, "_marking_works", lambda: False)
    # A jit of its own, so that the other tests keep what they have compiled.
    unmarked = jax.jit(lambda *args: original(*args), static_argnums=6)
    monkeypatch.setattr(kernels, "run_chunk", unmarked)
    assert_same_result(marked, jaxepi.simulate(models.sis(), **settings))


def chunk_of(monkeypatch, model, **settings):
    calls = []

    def record(*args):
        calls.append(args)
        raise InterruptedError

    with monkeypatch.context() as patch, pytest.raises(InterruptedError):
        patch.setattr(kernels, "run_chunk", record)
        jaxepi.simulate(model, t_end=10, dt=0.01, paths=10**5, extinct_below=1e-3, **settings)
    own, *inputs, chunk, plan = calls[0]
    kinds = tuple(stack.kind for stack in plan.stacks if stack.distributed)

    def binned(model):
        tiles = kernels.run_chunk.__wrapped__(model, *inputs, chunk, plan)
        scales = [np.ones((*values.shape[1:-1], 5), np.float32) for values in tiles.values]
        counts = [jnp.zeros(scale[..., 0].size * quantiles.BINS, jnp.int32) for scale in scales]
        return tiles, histograms.add_paths.__wrapped__(counts, tiles.values, scales, chunk.count, None, kinds)

    return binned, own


def ensemble(monkeypatch):
    return chunk_of(monkeypatch, models.sirs_logistic())


def leaps(monkeypatch):
    return chunk_of(monkeypatch, noisy_sis(), scheme="binomial")


def events(monkeypatch):
    return chunk_of(monkeypatch, noisy_sis(), scheme="exact")


def pulses_and_jumps(monkeypatch):
    events = {"pulse": {"every": 0.123, "set": {"I": "I / 2"}}, "jump": {"rate": 1, "set": {"I": "I + poisson(3)"}}}
    tables = {"equations": {"I": "cos(t / T) * I"}, "params": {"T": 2}, "initial": {"I": 1}, "infected": ["I"]}
    return chunk_of(monkeypatch, jaxepi.from_flows(**tables, events=events, t_start=-1950), save_at=np.arange(101) / 10)


def score(_):
    settings = dict(times=5, extinct_below=0, dt=0.01, paths=10**5, scheme="binomial")
    return jax.grad(
        lambda sigma: jaxepi.extinction_probability(noisy_sis().replace(sigma=sigma), **settings).value
    ), 0.8


def filter_of(model, observations, name, **settings):
    def value(own):
        return jaxepi.log_likelihood(model.replace(**{name: own}), observations, paths=10**4, **settings).value

    return jax.value_and_grad(value), 0.8


def filter_of_leaps(_):
    return filter_of(series.sis(), series.table(series.LONG), "beta", dt=0.1, scheme="binomial")


def filter_of_an_sde(_):
    return filter_of(example("cholera/cholera.toml"), EXAMPLES / "cholera/deaths.csv", "sigma", dt=1 / 240)


def rate(_):
    return lambda m: jaxepi.invasion_rate(m).value, models.sir_logistic()


def gradient(_):
    def chance(sigma):
        return jaxepi.extinction_probability(
            models.sis(sigma=sigma), times=20, extinct_below=1e-3, dt=0.01, paths=10**5
        )

    return jax.grad(lambda sigma: chance(sigma).value), 0.8


@pytest.mark.slow
@pytest.mark.parametrize(
    "program",
    [ensemble, rate, gradient, leaps, events, pulses_and_jumps, score, filter_of_leaps, filter_of_an_sde],
)
def test_it_lowers_for_cuda_and_tpu_without_callbacks_or_float64(program, as_accelerator, monkeypatch):
    as_accelerator()
    function, argument = program(monkeypatch)
    leaves, tree = jax.tree.flatten(argument)
    flat = jax.jit(lambda *leaves: jax.tree.leaves(function(tree.unflatten(leaves))))
    for platform in ("cuda", "tpu"):
        text = export.export(flat, platforms=[platform])(*leaves).mlir_module()
        assert "stablehlo.while" in text and "xla_cpu" not in text
        assert not re.search(r"custom_call @\w*callback|stablehlo\.(send|recv|infeed|outfeed)", text)
        assert not re.search(r"[x<]f64>|x[us]?i64>", re.sub(r"padding = .*?i64>", "", text))


@pytest.mark.slow
def test_an_accelerator_starts_and_reads_its_own_histograms(as_accelerator, monkeypatch):
    settings = dict(t_end=0.2, dt=0.1, paths=20_003, grid={"sigma": [0.3, 0.5, 0.8]}, save_at=[0, 0.2])
    tiled = jaxepi.simulate(models.sis(), **settings)
    as_accelerator()
    monkeypatch.delattr(quantiles.Histogram, "start")
    assert_same_result(tiled, jaxepi.simulate(models.sis(), **settings), rtol=1e-4)


def test_a_long_run_fixes_its_bins_on_a_narrow_program(as_accelerator, monkeypatch, tmp_path):
    settings = dict(t_end=0.2, dt=0.1, paths=20_003, grid={"sigma": [0.3, 0.5, 0.8]}, save_at=[0, 0.2])
    tiled = jaxepi.simulate(models.sis(), **settings)
    as_accelerator()
    monkeypatch.setattr(worker, "_A_COMPILATION", 0)
    monkeypatch.setattr(kernels, "run_chunk", spy := mock.Mock(wraps=kernels.run_chunk))
    assert_same_result(tiled, jaxepi.simulate(models.sis(), checkpoint=tmp_path, **settings), rtol=1e-4)
    assert {call.args[-1].lanes for call in spy.call_args_list} == {4096, 20_003}


def test_each_memory_is_held_to_its_own_limit(as_accelerator, monkeypatch):
    as_accelerator()
    monkeypatch.setattr(layout, "_device_bytes", lambda: 80 * 10**9)
    monkeypatch.setattr(resources, "memory_bytes", lambda: 4 * 10**9)
    monkeypatch.setattr(runner, "run", mock.Mock(side_effect=InterruptedError))
    settings = dict(t_end=10, dt=0.01, paths=10**8)
    with pytest.raises(InterruptedError):
        jaxepi.simulate(models.sirs_logistic(), **settings)
    with pytest.raises(jaxepi.JaxepiError, match="the device has 80"):
        jaxepi.simulate(models.sirs_logistic(), chunk_paths=10**8, **settings)


def test_splitting_is_wide_and_fixed_and_adds_in_one_order(as_accelerator, monkeypatch):
    as_accelerator()
    ensembles = splitting.ensembles
    monkeypatch.setattr(splitting, "ensembles", spy := mock.Mock(side_effect=InterruptedError))
    with monkeypatch.context() as patch, pytest.raises(InterruptedError):
        patch.setattr(multilevel, "plain_sampler", multilevel.splitting_sampler)
        jaxepi.estimate_extinction(models.sis(), t_end=20, extinct_below=1e-3)
    traced = ensembles.trace(*spy.call_args.args)
    equations = str(traced.jaxpr)
    assert "f32[64,4096]" in equations and " while[" not in equations
    assert not re.search(r"f32\[[\d,]*\] = scatter-add", equations) and "scatter-add" in equations


@pytest.mark.slow
def test_a_phase_diagram_runs_its_points_side_by_side_in_long_bursts(as_accelerator, monkeypatch):
    as_accelerator()
    together = invasion.simulated_together
    monkeypatch.setattr(invasion, "simulated_together", spy := mock.Mock(side_effect=InterruptedError))
    with pytest.raises(InterruptedError):
        jaxepi.invasion_grid(models.sir_logistic(), grid={"sigma1": [0.2, 0.4, 0.6]})
    equations = str(together.trace(*spy.call_args.args, **spy.call_args.kwargs).jaxpr)
    assert "f32[3,256]" in equations and "length=64" in equations
