"""Compiles the engine for an A100 without one, and counts its kernels, bytes, registers and machine instructions.

It needs `pip install "jax[cuda12]>=0.12" nvidia-cuda-nvdisasm diffrax` in an environment of its own. Nothing is run on
a GPU, so it gives bounds and no times:

    export JAX_PLATFORMS=cpu JAX_SKIP_CUDA_CONSTRAINTS_CHECK=1 EQX_ON_ERROR=nan LLVM_DISABLE_SYMBOLIZATION=1
    python benchmarks/a100.py [counts] [peers] [host] [-v]    # -v lists the costliest kernels
"""

import collections
import contextlib
import functools
import sys
import tempfile
import time
from unittest import mock

import jax
import numpy as np
import pandas as pd
import peers
from common import REFERENCE, ROOT, age_seir, demographic_seir, race
from gpu_counts import kernels_of
from helpers import noisy_sis
from jax.experimental import topologies

import jaxepi
from jaxepi.ensemble import histograms, kernels
from jaxepi.backend import devices

PATHS, STEPS, SAVES = 2**20, 1000, 101
A100 = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "core_count": 108,
    "fpus_per_core": 64,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "memory_bandwidth": 2039 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 79_050_250_240,
}
ISSUED = A100["core_count"] * 4 * 32 * A100["clock_rate_ghz"] * 1e9  # a core issues to four warps in a cycle


def target():
    jax.devices()  # loads the plugin
    fields = " ".join(f"{name}: {value}" for name, value in A100.items())
    text = f'gpu_device_info {{ {fields} cuda_compute_capability {{ major: 8 }} }} platform_name: "CUDA"'
    return topologies.get_topology_desc(
        "a100", "cuda", target_config=text + ' device_description_str: "A100 80GB"', topology="1x1x1"
    ).devices[0]


def abstract(tree, device):
    def leaf(value):
        return jax.ShapeDtypeStruct(value.shape, jax.dtypes.canonicalize_dtype(value.dtype), sharding=sharding)

    sharding = jax.sharding.make_single_device_sharding(device)
    return jax.tree.map(leaf, tree)


@contextlib.contextmanager
def as_on_an_a100():
    with (
        mock.patch.object(devices, "loop_shape", lambda: "unrolled"),
        mock.patch("jaxepi.ensemble.layout._device_bytes", lambda: A100["device_memory_size"]),
    ):
        yield


def engine(device, model, paths=PATHS, **settings):
    """The very call that `simulate` makes for a chunk, lowered in place of being run; and its paths and steps."""
    with as_on_an_a100(), mock.patch.object(kernels, "run_chunk", side_effect=InterruptedError) as call:
        with contextlib.suppress(InterruptedError):
            jaxepi.simulate(model, paths=paths, **{"quantiles": (), **REFERENCE, **settings})
        *args, plan = call.call_args.args
    with as_on_an_a100():
        lowered = jax.jit(kernels.run_chunk.__wrapped__, static_argnums=6).lower(*abstract(args, device), plan)
    return lowered, plan.lanes, STEPS


def dacca_filter(device, particles=2**17):
    folder = ROOT / "examples" / "cholera"
    model = jaxepi.load_study(folder / "cholera.toml").model

    def value(sigma):
        settings = dict(dt=1 / 240, paths=particles, scheme="euler")
        return jaxepi.log_likelihood(model.replace(sigma=sigma), folder / "deaths.csv", **settings).value

    with as_on_an_a100():
        return jax.jit(value).lower(abstract(np.float32(3), device)), particles, 12_000


def peer(one_path, device):
    def moments(key):
        return jax.tree.map(lambda v: (v.mean(0), v.std(0)), jax.vmap(one_path)(jax.random.split(key, PATHS)))

    return jax.jit(moments).lower(abstract(jax.random.PRNGKey(0), device)), PATHS, STEPS


def table(programs):
    """Each kernel takes at least as long as its bytes, and as its instructions. Launches are taken to be free."""
    print(f"{'For each path-step':<40}kernels a step  bytes  instructions  most registers  bound, G/s  compiling, s")
    for name, lower in programs.items():
        began = time.perf_counter()
        lowered, paths, steps = lower()
        with tempfile.TemporaryDirectory() as folder:
            text = lowered.compile(
                compiler_options={"xla_dump_to": folder, "xla_dump_emitter_re": "llvm|ptx"}
            ).as_text()
            seconds, found = time.perf_counter() - began, pd.DataFrame(kernels_of(text, folder, steps))
        assert "callback" not in text and "f64[" not in text
        moved, issued = (found.launches * found[column] / (paths * steps) for column in ("bytes", "instructions"))
        least = np.maximum(moved / A100["memory_bandwidth"], issued / ISSUED)
        counts = f"{found.launches.sum() / steps:14.2f}{moved.sum():7.1f}{issued.sum():14.0f}{found.registers.max():16}"
        print(f"{name:<40}{counts}{1e-9 / least.sum():12.1f}{seconds:14.0f}", flush=True)
        if "-v" in sys.argv:
            print(found.assign(share=least / least.sum(), moved=moved, issued=issued).nlargest(8, "share").to_string())


def counts(device):
    model, extinction = jaxepi.models.sirs_logistic(), {"extinct_below": 1e-3}
    table(
        {
            "Reference, extinction, last time": lambda: engine(device, model, save_at=[10], **extinction),
            "Reference, extinction, 101 times": lambda: engine(device, model, **extinction),
            "16 groups, 101 times": lambda: engine(device, age_seir(), 2**17),
            "SEIR by leaps, 101 times": lambda: engine(device, demographic_seir(), scheme="binomial"),
            "Dacca's filter": lambda: dacca_filter(device),
        }
    )


def others(device):
    model = jaxepi.models.sirs_logistic()
    table(
        {
            "Reference, vmap of scan, 101 times": lambda: peer(peers.scan_path(model, 10, STEPS, SAVES), device),
            "Reference, Diffrax, last time": lambda: peer(peers.diffrax_path(model, 10, STEPS, 1), device),
        }
    )
    for scheme in ("binomial", "exact"):
        text = engine(device, noisy_sis(), scheme=scheme, save_at=[10], extinct_below=0)[0].compile().as_text()
        assert "callback" not in text and "f64[" not in text
        print(f"An SIS of whole people with gamma noise compiles under {scheme}")


def without_work(function, static=(), shrunk=lambda *args: args):
    """A compiled call with the same arguments, which only repeats its first answer."""

    @functools.partial(jax.jit, static_argnums=static, keep_unused=True)
    def call(*args):
        with jax.core.eval_context():
            return function(*shrunk(*latest[0]))

    latest = collections.deque(maxlen=1)
    return lambda *args: latest.append(args) or call(*args)


def with_few_paths(*args):
    *others, chunk, plan = args
    return *others, chunk._replace(count=np.int32(16)), plan._replace(lanes=16, returned=min(plan.returned, 16))


def kept_zeros(make, kept, scales):
    shapes = tuple(own.shape for own in scales)
    return kept.get(shapes) or kept.setdefault(shapes, make(scales))


def host(_):
    """The studies have an A100's layout, and the device's work is left out."""

    def study(points, paths, **settings):
        settings |= dict(grid={"sigma": np.linspace(0.1, 0.8, points)}, paths=paths, progress=False, **REFERENCE)
        return lambda: jaxepi.simulate(model, **settings).paths

    model = jaxepi.models.sirs_logistic()
    studies = {
        "a chunk of 2²¹ paths": (lambda n: study(1, n * 2**21, quantiles=()), 200),
        "a grid point of 2¹⁷ paths": (lambda n: study(n, 2**17, quantiles=()), 1024),
        "the same with quantiles": (lambda n: study(n, 2**17), 256),
    }
    print("\nThe host's own milliseconds, for the reference with 101 times")
    for name, (make, count) in studies.items():
        with (
            as_on_an_a100(),
            mock.patch.object(kernels, "run_chunk", without_work(kernels.run_chunk, 6, with_few_paths)),
            mock.patch.object(histograms, "fit_scales", without_work(histograms.fit_scales, (1, 2))),
            mock.patch.object(histograms, "no_counts", functools.partial(kept_zeros, histograms.no_counts, {})),
            mock.patch.object(histograms, "add_paths", lambda counts, *_: counts),
            mock.patch.object(histograms, "find_places", without_work(histograms.find_places)),
        ):
            few, many = (best for _, best, _ in race({n: make(n) for n in (count, 2 * count)}, 3).values())
        print(f"  {name:<30}{1000 * (many - few) / count:6.2f}", flush=True)


if __name__ == "__main__":
    print(f"JAX {jax.__version__}, compiled for an A100")
    for part in [arg for arg in sys.argv[1:] if arg != "-v"] or ["counts", "peers", "host"]:
        {"counts": counts, "peers": others, "host": host}[part](target())
