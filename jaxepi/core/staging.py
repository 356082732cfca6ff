"""Splits a JAX function into the part that its arguments affect and the part that they do not."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core

# A rule replaces a primitive. It gets the operands, and for each whether it varies.
Rule = Callable[[Sequence[Any], Sequence[bool]], Any]


class _Slot:
    """A value that is known only once the arguments are; `reads` says which of their leaves."""

    def __init__(self, reads: frozenset[int]) -> None:
        self.reads = reads


class _Operation(NamedTuple):
    equation: Any
    inputs: list[Any]
    outputs: list[_Slot]


def _bind(equation: Any, values: Sequence[Any]) -> list[Any]:
    primitive = equation.primitive
    with equation.ctx.manager:
        result = primitive.bind(*values, **primitive.get_bind_params(equation.params))
    return list(result) if primitive.multiple_results else [result]


def _widens(equation: Any) -> bool:
    """A broadcast is free inside a fused loop, but costs memory traffic if done beforehand."""
    return (
        equation.primitive.name == "broadcast_in_dim"
        and equation.outvars[0].aval.size > 16 * equation.invars[0].aval.size
    )


class Staged:
    """`function`, with all that depends only on its closure computed once, now.

    Calling it replays the rest, with `rules` in place of the primitives that they name.
    With `looped`, the replay is meant for a loop's body, and keeps the wide broadcasts.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        *examples: Any,
        rules: Mapping[str, Rule] | None = None,
        looped: bool = False,
    ) -> None:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
        self._rules, self._looped = rules or {}, looped
        self._tree = jax.tree.structure(shapes)
        self._operations: list[_Operation] = []
        self._packed: tuple[list[_Slot], Any] = [], None
        self._inputs = [_Slot(frozenset([i])) for i in range(len(jax.tree.leaves(examples)))]
        self._outputs = self._unfold(closed, self._inputs)

    def _unfold(self, closed: Any, inputs: Sequence[Any]) -> list[Any]:
        jaxpr = closed.jaxpr
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *inputs]))

        def read(variables: Sequence[Any]) -> list[Any]:
            return [v.val if isinstance(v, core.Literal) else known[v] for v in variables]

        for equation in jaxpr.eqns:
            values = read(equation.invars)
            slots = [value for value in values if isinstance(value, _Slot)]
            if not slots and not (self._looped and _widens(equation)):
                results = _bind(equation, values)
            elif equation.primitive.name == "jit":
                results = self._unfold(equation.params["jaxpr"], values)
            else:
                reads = frozenset().union(*(slot.reads for slot in slots))
                results = [_Slot(reads) for _ in equation.outvars]
                self._operations.append(_Operation(equation, values, results))
            known.update(zip(equation.outvars, results))
        return read(jaxpr.outvars)

    def reads(self) -> Any:
        """For each leaf of the result, the indices of the arguments' leaves that it may depend on."""
        return self._tree.unflatten([v.reads if isinstance(v, _Slot) else frozenset() for v in self._outputs])

    def pack(self) -> None:
        """Gather the float scalars of the closure into one array, so that a loop has few operands."""
        scalars: dict[int, tuple[_Slot, Any]] = {}
        for operation in self._operations:
            for i, value in enumerate(operation.inputs):
                if (
                    isinstance(value, jax.core.Tracer)
                    and value.shape == ()
                    and value.dtype == jnp.result_type(float)
                ):
                    operation.inputs[i] = scalars.setdefault(id(value), (_Slot(frozenset()), value))[0]
        if scalars:
            self._packed = [slot for slot, _ in scalars.values()], jnp.stack([v for _, v in scalars.values()])

    def arrays(self) -> int:
        """How many different arrays the replay reads from the closure."""
        held = {id(v) for operation in self._operations for v in operation.inputs if isinstance(v, jax.Array)}
        return len(held) + bool(self._packed[0])

    def __call__(self, *args: Any) -> Any:
        known = dict(zip(self._inputs, jax.tree.leaves(args)))
        known.update(
            (slot, lax.index_in_dim(self._packed[1], i, keepdims=False))
            for i, slot in enumerate(self._packed[0])
        )

        def read(values: Sequence[Any]) -> list[Any]:
            return [known[v] if isinstance(v, _Slot) else v for v in values]

        for equation, inputs, outputs in self._operations:
            rule = self._rules.get(equation.primitive.name)
            if rule is not None and equation.outvars[0].aval.dtype.kind == "f":
                results = [rule(read(inputs), [isinstance(v, _Slot) for v in inputs])]
            else:
                results = _bind(equation, read(inputs))
            known.update(zip(outputs, results))
        return self._tree.unflatten(read(self._outputs))
