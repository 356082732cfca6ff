"""Functions that are drawn at random give the results of `vmap` in every form of the kernel.

Set `JAXEPI_TEST_DRAWS` to a larger number after a change to the compiler.
"""

import functools
import os

import jax
import pytest
from backend import kernels, random_functions

from jaxepi.backend.kernel import cpu

FAST_DRAWS = 3
DRAWS = int(os.environ.get("JAXEPI_TEST_DRAWS", 10))


@pytest.mark.parametrize("seed", kernels.cases(range(DRAWS), fast=range(FAST_DRAWS)))
def test_a_random_function_gives_the_results_of_vmap(seed, monkeypatch):
    if seed % 2:  # so that XLA is left some of the work on these small arrays
        monkeypatch.setattr(cpu, "MOST_SHARED", 4)
    with jax.enable_x64():
        drawn, *batches = random_functions.draw(seed, paths=(32, 21, 64)[seed % 3])
        shared, arrays = jax.tree.map(lambda batch: batch[0], batches)
        function = jax.jit(drawn)  # which is then traced only once

        def call(form, shared, arrays):
            return kernels.mapped(form, functools.partial(function, shared), arrays)

        plain = kernels.compiled(jax.vmap(function, (None, -1), -1), shared, arrays)
        expected = plain(shared, arrays)
        for form in kernels.FORMS:
            width = 1 if form == "width 1" else None
            kernels.assert_same(kernels.by_kernel(functools.partial(call, form), shared, arrays, width=width), expected)

        # An outer `vmap` has every other argument.
        axes = [[0 if (seed // 2 + i) % 2 else None for i in range(len(group))] for group in batches]
        given = [[array if axis == 0 else array[0] for array, axis in zip(*pair)] for pair in zip(batches, axes)]
        last = [[array[1 if axis == 0 else 0] for array, axis in zip(*pair)] for pair in zip(batches, axes)]
        results = kernels.by_kernel(jax.vmap(functools.partial(call, "vector"), axes), *given)
        for member, wanted in enumerate([expected, plain(*last)]):
            kernels.assert_same([result[member] for result in results], wanted)
