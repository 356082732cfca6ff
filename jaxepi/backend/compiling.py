"""`jax.jit` for code that runs about once, so that compiling it takes longer than running it."""

import functools
from collections.abc import Callable
from typing import Any

import jax


def jit_quickly(function: Callable[..., Any], static_argnums: int | tuple[int, ...] = ()) -> Any:
    """Compile a function with few optimisations. It gives NumPy's arrays, and may not be called while tracing."""
    settings: dict[str, Any] = {"xla_backend_optimization_level": 0}
    if jax.__version_info__ < (0, 11):  # the older emitters, which later releases lack, take a third of the time
        settings |= {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1}
    compiled = jax.jit(function, compiler_options=settings, static_argnums=static_argnums)

    @functools.wraps(function)
    def run(*args: Any) -> Any:
        return jax.device_get(compiled(*args))

    run.clear_cache = compiled.clear_cache  # type: ignore[attr-defined]
    return run
