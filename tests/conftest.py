import gc
import os
import shutil
import tempfile

import jax
import pytest
from hypothesis import settings

from jaxepi.xla import backend

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=150)
settings.load_profile("seeded")


def pytest_configure(config):
    """Compiling is most of the suite's time, so its processes share a cache that lasts for one run."""
    if not hasattr(config, "workerinput"):
        folder = tempfile.mkdtemp(prefix="jaxepi-tests-")
        os.environ.update(JAX_COMPILATION_CACHE_DIR=folder, JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0.1")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    os.environ["MPLBACKEND"] = "Agg"
    gc.set_threshold(50_000, 50)  # tracing makes many objects and little garbage
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@pytest.fixture(autouse=True, scope="module")
def frozen():
    """Compiled programs pile up, and collecting garbage among them grows slower with each file."""
    yield
    gc.freeze()


@pytest.fixture
def as_accelerator(monkeypatch):
    """Call it to use the loop shape of GPUs and TPUs from then on."""
    return lambda: monkeypatch.setattr(backend, "shape", lambda: "unrolled")
