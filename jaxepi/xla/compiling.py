"""`jax.jit` with the compiler's settings for two kinds of code. Neither may be called while tracing."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from .interpreter import Interpreter, TooSlow

_MOST_PROGRAMS = 256  # of one function, whose interpreters are kept


def jit_quickly(function: Callable[..., Any], static_argnums: int | tuple[int, ...] = ()) -> Any:
    """For host code that runs about once. It is interpreted until compiling it would pay, and gives NumPy's arrays."""
    compiled = _barely_optimised(function, static_argnums=static_argnums)
    static = (static_argnums,) if isinstance(static_argnums, int) else static_argnums
    interpreters: dict[Any, Interpreter] = {}

    @functools.wraps(function)
    def run(*args: Any) -> Any:
        traced = compiled.trace(*args)
        closed = traced.jaxpr
        if (interpreter := interpreters.get(closed.jaxpr)) is None:
            if len(interpreters) >= _MOST_PROGRAMS:
                interpreters.clear()
            interpreter = interpreters[closed.jaxpr] = Interpreter(closed.jaxpr)
        leaves = jax.tree.leaves([arg for i, arg in enumerate(args) if i not in static])
        try:
            return jax.tree.unflatten(jax.tree.structure(traced.out_info), interpreter(closed, leaves))
        except TooSlow:
            return jax.device_get(compiled(*args))

    def clear_cache() -> None:
        compiled.clear_cache()
        interpreters.clear()

    run.clear_cache = clear_cache  # type: ignore[attr-defined]
    return run


def _barely_optimised(function: Callable[..., Any], **options: Any) -> Any:
    settings: dict[str, Any] = {"xla_backend_optimization_level": 0}
    if jax.__version_info__ < (0, 11):  # the older emitters, which later releases lack, take a third of the time
        settings |= {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1}
    return jax.jit(function, compiler_options=settings, **options)


def jit_for_speed(function: Callable[..., Any], **options: Any) -> Any:
    """For loops over many paths. Left alone, XLA uses only half of the vectors of a CPU with AVX-512."""
    return jax.jit(function, compiler_options={"xla_cpu_prefer_vector_width": 512}, **options)
