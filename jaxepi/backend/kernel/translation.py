"""Translates a jaxpr into a graph. Calls are inlined, and JAX's primitives become the compiler's few operations."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend import core

from ...xla.calls import CONTROL_FLOW, body_of, inner_equations, parts_of, scan_layout
from . import arithmetic
from .builder import INDEX, GraphBuilder
from .functions import DECOMPOSITIONS
from .graph import Axis, Layout, Recipe, Unsupported, Value

NESTED_MAP = "map_elements"
REDUCTIONS = {f"reduce_{name}": name for name in ("max", "min", "and", "or", "xor")}
REDUCTIONS |= {"reduce_sum": "add", "reduce_prod": "mul"}
_CUMULATIVE = {"cumsum": "add", "cumprod": "mul", "cummax": "max", "cummin": "min"}
_SCATTERS = {"scatter": None} | {f"scatter-{name}": name for name in ("add", "sub", "mul", "min", "max")}
_IDENTITIES = ("copy", "stop_gradient", "optimization_barrier", "pvary", "name", "device_put", "sharding_constraint")
_VIEWS = ("broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "rev", "split", "unstack", "dynamic_slice")
_FREE = (*_IDENTITIES, *_VIEWS, "empty")
_READ_ALL = (*REDUCTIONS, "dot_general", "argmax", "argmin")
_LARGEST_CONSTANT = 2**16  # elements that are written into the code


def has_known_type(typed: Any) -> bool:
    """Tell whether a value is boolean, an integer of whole bytes, float32 or float64."""
    dtype = typed.dtype
    return isinstance(dtype, np.dtype) and (dtype.kind in "biu" or dtype in (np.float32, np.float64))


@functools.lru_cache(maxsize=512)
def _decomposed(name: str, shape: tuple[int, ...], dtypes: tuple[np.dtype, ...]) -> Any:
    with jax.enable_x64(any(dtype.itemsize == 8 for dtype in dtypes)):
        return jax.make_jaxpr(DECOMPOSITIONS[name])(*(jax.ShapeDtypeStruct(shape, dtype) for dtype in dtypes))


class Translator:
    """Work that all paths share is left to XLA if the compiler lacks it, or if it is on more than `most_shared` numbers.

    Its results are listed in `precomputed`, and become further operands of the kernel.
    """

    def __init__(self, platform: str, most_shared: float) -> None:
        self.graph = GraphBuilder()
        self.platform, self.most_shared = platform, most_shared
        self.precomputed: list[Value] = []
        self._left_to_xla: dict[Any, list[Value]] = {}

    def call(self, function: Any, operands: Sequence[Value]) -> list[Value]:
        """Return the results of a jaxpr."""
        jaxpr, constants = parts_of(function)
        known = {variable: self._constant(own, variable.aval) for variable, own in zip(jaxpr.constvars, constants)}
        known.update(zip(jaxpr.invars, operands))

        def read(variable: Any) -> Value:
            return (
                self._constant(variable.val, variable.aval) if isinstance(variable, core.Literal) else known[variable]
            )

        for equation in jaxpr.eqns:
            known.update(zip(equation.outvars, self._equation(equation, list(map(read, equation.invars)))))
        return list(map(read, jaxpr.outvars))

    def _constant(self, array: Any, aval: Any) -> Value:
        if has_known_type(aval) and aval.size <= _LARGEST_CONSTANT:
            return self.graph.constant(array, aval.dtype)
        self.precomputed.append(Value(aval.shape, aval.dtype, self.graph.root, is_shared=True))
        self.precomputed[-1].recipe = Recipe(array, (), -1)
        return self.precomputed[-1]

    def _equation(self, equation: Any, operands: list[Value]) -> list[Value]:
        if equation.effects:
            raise Unsupported(f"an operation with side effects ({equation.primitive.name})")
        if (body := body_of(equation, with_custom_rules=True)) is not None:
            return self.call(body, operands)
        if not all(operand.is_shared for operand in operands):
            return self._primitive(equation, operands)
        if self._is_for_xla(equation):
            return self._precompute(equation, operands)
        try:
            with self.graph.hoisted(operands) if _always_ends(equation) else contextlib.nullcontext():
                results = self._primitive(equation, operands)
        except Unsupported:
            return self._precompute(equation, operands)
        for i, result in enumerate(results):
            if not result.is_shared:
                result.is_shared, result.recipe = True, Recipe(equation, tuple(operands), i)
        return results

    def _is_for_xla(self, equation: Any) -> bool:
        name = equation.primitive.name
        if name in (*CONTROL_FLOW, NESTED_MAP):
            return False
        arrays = equation.invars if name in _READ_ALL else equation.outvars
        return name not in _FREE and any(variable.aval.size > self.most_shared for variable in arrays)

    def _precompute(self, equation: Any, operands: list[Value]) -> list[Value]:
        key = id(equation), *operands
        if key not in self._left_to_xla:
            results = self._left_to_xla[key] = [
                Value(own.aval.shape, own.aval.dtype, self.graph.root, is_shared=True) for own in equation.outvars
            ]
            for i, result in enumerate(results):
                result.recipe = Recipe(equation, tuple(operands), i)
            self.precomputed += results
        return self._left_to_xla[key]

    def _primitive(self, equation: Any, operands: list[Value]) -> list[Value]:
        name, types = equation.primitive.name, [variable.aval for variable in equation.outvars]
        for typed in itertools.filterfalse(has_known_type, [*operands, *types]):
            raise Unsupported(f"{name} with the type {typed.dtype}")
        if name in _IDENTITIES:
            return operands
        if name in DECOMPOSITIONS and types[0].dtype.kind == "f":
            operands = [self.graph.broadcast(operand, types[0].shape) for operand in operands]
            return self.call(_decomposed(name, types[0].shape, tuple(own.dtype for own in operands)), operands)
        if name in arithmetic.OPERATIONS:
            return [self._elementwise(name, equation.params, operands, types[0])]
        if name in _SEVERAL_RESULTS:
            return _SEVERAL_RESULTS[name](self, equation, operands)
        if name in _ONE_RESULT:
            return [_ONE_RESULT[name](self, equation, types[0], *operands)]
        raise Unsupported(name)

    def _elementwise(self, name: str, params: dict[str, Any], operands: list[Value], result: Any) -> Value:
        if name in ("convert_element_type", "bitcast_convert_type") and operands[0].dtype == result.dtype:
            return operands[0]
        if name == "bitcast_convert_type" and operands[0].dtype.itemsize != result.dtype.itemsize:
            raise Unsupported("a bitcast between types of different sizes")
        option = params.get("y", params.get("rounding_method"))
        return self.graph.elementwise(name, operands, result.shape, result.dtype, option)

    def _while(self, equation: Any, operands: list[Value]) -> list[Value]:
        params = equation.params
        tests, constants = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        if parts_of(params["cond_jaxpr"])[0].outvars[0].aval.shape:
            return self._batched_while(params, operands[:tests], operands[tests:constants], operands[constants:])
        return self.graph.while_loop(
            lambda carry: self.call(params["cond_jaxpr"], [*operands[:tests], *carry])[0],
            lambda carry: self.call(params["body_jaxpr"], [*operands[tests:constants], *carry]),
            operands[constants:],
        )

    def _batched_while(self, params: Any, tests: list[Value], fixed: list[Value], initial: list[Value]) -> list[Value]:
        """Translate the result of `vmap` of a loop, in which each member of the batch ends by itself."""
        graph = self.graph

        def going(carry: list[Value]) -> Value:
            return self.call(params["cond_jaxpr"], [*tests, *carry])[0]

        def any_going(carry: list[Value]) -> Value:
            flags = going(carry)
            return graph.add("reduce", [flags], (), bool, ("or", tuple(range(len(flags.shape)))))

        def body(carry: list[Value]) -> list[Value]:
            flags, following = going(carry), self.call(params["body_jaxpr"], [*fixed, *carry])
            return [
                graph.elementwise("select_n", [graph.broadcast(flags, old.shape), old, new], old.shape, old.dtype)
                for old, new in zip(carry, following)
            ]

        return graph.while_loop(any_going, body, initial)

    def _scan(self, equation: Any, operands: list[Value]) -> list[Value]:
        params, (fixed, carried) = equation.params, scan_layout(equation)
        return self.graph.scan(
            lambda others: self.call(params["jaxpr"], [*operands[:fixed], *others]),
            operands[fixed : fixed + carried],
            operands[fixed + carried :],
            [variable.aval for variable in equation.outvars[carried:]],
            params["length"],
            reverse=params["reverse"],
        )

    def _nested_map(self, equation: Any, operands: list[Value]) -> list[Value]:
        function, is_mapped = equation.params["function"], equation.params["is_mapped"]

        def body(rows: list[Value]) -> list[Value]:
            remaining = iter(rows)
            return self.call(function, [next(remaining) if it_is else own for own, it_is in zip(operands, is_mapped)])

        rows, records = list(itertools.compress(operands, is_mapped)), [own.aval for own in equation.outvars]
        return self.graph.scan(body, [], rows, records, rows[0].shape[0])

    def _cond(self, equation: Any, operands: list[Value]) -> list[Value]:
        branches = [functools.partial(self.call, branch, operands[1:]) for branch in equation.params["branches"]]
        return self.graph.cond(operands[0], branches)

    def _pieces(self, equation: Any, operands: list[Value]) -> list[Value]:
        """Translate `split` and `unstack`."""
        (whole,), axis = operands, equation.params["axis"]
        sizes = [int(size) for size in equation.params.get("sizes", [1] * whole.shape[axis])]
        rank, pieces = len(whole.shape), []
        for start, size, variable in zip(itertools.accumulate([0, *sizes]), sizes, equation.outvars):
            layout = Layout(tuple(start if i == axis else 0 for i in range(rank)), _in_order(rank))
            piece = self.graph.view(whole, (*whole.shape[:axis], size, *whole.shape[axis + 1 :]), layout)
            pieces.append(self.graph.reshape(piece, variable.aval.shape))
        return pieces

    def _clamped(self, starts: Sequence[Value], whole: Value, window: Sequence[int]) -> list[Value]:
        """Return the starts of a window, moved so that it lies inside the whole array."""
        clamped = []
        for start, length, size in zip(starts, whole.shape, window):
            if size == length or start.constant is not None:
                number = 0 if start.constant is None else int(start.constant)
                clamped.append(self.graph.constant(min(max(number, 0), length - size), INDEX))
            else:
                clamped.append(self.graph.add("clamp_index", [start], (), INDEX, length - size))
        return clamped

    def _dynamic_slice(self, _: Any, result: Any, whole: Value, *starts: Value) -> Value:
        layout = Layout((0,) * len(starts), _in_order(len(starts)))
        return self.graph.view(whole, result.shape, layout, self._clamped(starts, whole, result.shape))

    def _update(self, _: Any, result: Any, whole: Value, new: Value, *starts: Value) -> Value:
        if new.shape == whole.shape or not new.size:
            return new if new.size else whole
        return self.graph.add("update", [whole, new, *self._clamped(starts, whole, new.shape)], *_typed(result))

    def _slice(self, equation: Any, result: Any, whole: Value) -> Value:
        steps = equation.params["strides"] or [1] * len(whole.shape)
        axes = tuple(Axis(i, int(step)) for i, step in enumerate(steps))
        return self.graph.view(whole, result.shape, Layout(tuple(map(int, equation.params["start_indices"])), axes))

    def _reverse(self, equation: Any, result: Any, value: Value) -> Value:
        flipped = [i in equation.params["dimensions"] for i in range(len(value.shape))]
        starts = tuple(length - 1 if it_is else 0 for length, it_is in zip(value.shape, flipped))
        axes = tuple(Axis(i, -1 if it_is else 1) for i, it_is in enumerate(flipped))
        return self.graph.view(value, result.shape, Layout(starts, axes))

    def _reshape(self, equation: Any, result: Any, value: Value) -> Value:
        order = equation.params["dimensions"] if equation.primitive.name == "reshape" else None
        return self.graph.reshape(self.graph.transpose(value, order) if order else value, result.shape)

    def _tile(self, equation: Any, result: Any, value: Value) -> Value:
        shape = tuple(itertools.chain.from_iterable(zip(equation.params["reps"], value.shape)))
        return self.graph.reshape(self.graph.broadcast(value, shape, range(1, len(shape), 2)), result.shape)

    def _join(self, equation: Any, result: Any, *parts: Value) -> Value:
        """Translate `concatenate` and `stack`."""
        axis = equation.params.get("axis", equation.params.get("dimension"))
        if equation.primitive.name == "stack":
            parts = tuple(self.graph.reshape(own, (*own.shape[:axis], 1, *own.shape[axis:])) for own in parts)
        filled = [part for part in parts if part.size]
        return filled[0] if len(filled) == 1 else self.graph.add("concatenate", filled, *_typed(result), axis)

    def _pad(self, equation: Any, result: Any, value: Value, padding: Value) -> Value:
        config = tuple(tuple(map(int, axis)) for axis in equation.params["padding_config"])
        return self.graph.add("pad", [value, padding], *_typed(result), config)

    def _reduce(self, equation: Any, result: Any, value: Value) -> Value:
        if value.size == result.size:
            return self.graph.reshape(value, result.shape)
        params = REDUCTIONS[equation.primitive.name], tuple(map(int, equation.params["axes"]))
        return self.graph.add("reduce", [value], *_typed(result), params)

    def _arg_extreme(self, equation: Any, result: Any, value: Value) -> Value:
        params = "gt" if equation.primitive.name == "argmax" else "lt", int(equation.params["axes"][0])
        return self.graph.add("arg_extreme", [value], *_typed(result), params)

    def _cumulative(self, equation: Any, result: Any, value: Value) -> Value:
        params = _CUMULATIVE[equation.primitive.name], equation.params["axis"], equation.params["reverse"]
        return self.graph.add("cumulative", [value], *_typed(result), params)

    def _product(self, equation: Any, result: Any, *factors: Value) -> Value:
        """Translate `dot_general`. Each factor's axes are put in the order: batch, own, contracted."""
        contracted, batch = equation.params["dimension_numbers"]
        ordered = []
        for factor, summed, shared in zip(factors, contracted, batch):
            own = [i for i in range(len(factor.shape)) if i not in (*summed, *shared)]
            if factor.dtype != result.dtype:
                factor = self.graph.elementwise("convert_element_type", [factor], factor.shape, result.dtype)
            ordered.append(self.graph.transpose(factor, [*shared, *own, *summed]))
        return self.graph.add("product", ordered, *_typed(result), (len(batch[0]), len(contracted[0])))

    def _gather(self, equation: Any, result: Any, whole: Value, indices: Value) -> Value:
        params, operands = equation.params, [whole, indices]
        if params["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
            operands.append(self.graph.constant(params["fill_value"], result.dtype))
        return self.graph.add("gather", operands, *_typed(result), tuple(map(tuple, params["dimension_numbers"])))

    def _scatter(self, equation: Any, result: Any, whole: Value, indices: Value, new: Value) -> Value:
        params, combine = equation.params, _SCATTERS[equation.primitive.name]
        if combine is None and params["update_jaxpr"] is not None:
            raise Unsupported("scatter with a function")
        how = tuple(map(tuple, params["dimension_numbers"])), combine, params["mode"] == lax.GatherScatterMode.CLIP
        return self.graph.add("scatter", [whole, indices, new], *_typed(result), how) if new.size else whole

    def _polynomial(self, _: Any, result: Any, x: Value, *coefficients: Value) -> Value:
        total = self.graph.broadcast(coefficients[-1], result.shape)
        for coefficient in coefficients[-2::-1]:
            scaled = self.graph.elementwise("mul", [total, x], *_typed(result))
            total = self.graph.elementwise("add", [scaled, coefficient], *_typed(result))
        return total

    def _platform_index(self, equation: Any, result: Any) -> Value:
        matches = [names is None or self.platform in names for names in equation.params["platforms"]]
        return self.graph.constant(matches.index(True), result.dtype)


def _always_ends(equation: Any) -> bool:
    return all(own.primitive.name != "while" for own in (equation, *inner_equations(equation)))


def _typed(aval: Any) -> tuple[tuple[int, ...], np.dtype]:
    return aval.shape, aval.dtype


def _in_order(rank: int) -> tuple[Axis, ...]:
    return tuple(Axis(i, 1) for i in range(rank))


_SEVERAL_RESULTS: dict[str, Callable[[Translator, Any, list[Value]], list[Value]]] = {
    "while": Translator._while,
    "scan": Translator._scan,
    "cond": Translator._cond,
    NESTED_MAP: Translator._nested_map,
    "split": Translator._pieces,
    "unstack": Translator._pieces,
}
_ONE_RESULT: dict[str, Callable[..., Value]] = {
    "broadcast_in_dim": lambda self, equation, result, value: self.graph.broadcast(
        value, result.shape, equation.params["broadcast_dimensions"]
    ),
    "transpose": lambda self, equation, _, value: self.graph.transpose(value, equation.params["permutation"]),
    "iota": lambda self, equation, result: self.graph.add("iota", [], *_typed(result), equation.params["dimension"]),
    "empty": lambda self, _, result: self.graph.add("empty", [], *_typed(result)),
    "reshape": Translator._reshape,
    "squeeze": Translator._reshape,
    "slice": Translator._slice,
    "rev": Translator._reverse,
    "tile": Translator._tile,
    "dynamic_slice": Translator._dynamic_slice,
    "dynamic_update_slice": Translator._update,
    "concatenate": Translator._join,
    "stack": Translator._join,
    "pad": Translator._pad,
    "argmax": Translator._arg_extreme,
    "argmin": Translator._arg_extreme,
    "dot_general": Translator._product,
    "gather": Translator._gather,
    "polynomial": Translator._polynomial,
    "platform_index": Translator._platform_index,
    **dict.fromkeys(REDUCTIONS, Translator._reduce),
    **dict.fromkeys(_CUMULATIVE, Translator._cumulative),
    **dict.fromkeys(_SCATTERS, Translator._scatter),
}
