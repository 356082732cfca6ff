"""Runs a jaxpr in NumPy. An operation takes microseconds that way, and compiling it takes a hundred times as long."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend import core

from .primitives import ELEMENTWISE, RULES
from .staging import bind

# The unit of cost is one operation on small arrays.
_NUMBERS_IN_A_UNIT = 2000
_COMPILING_AN_OPERATION, _COMPILING_A_PROGRAM = 100, 20_000
_NUMPY = (np.ndarray, np.generic)
_CALLS = {  # with the parameter that holds the function
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
    "checkpoint": "jaxpr",
    "remat2": "jaxpr",
}


class TooSlow(Exception):
    """Compiling is by now the faster way."""


def _equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    yield from jaxpr.eqns
    for inner in core.subjaxprs(jaxpr):
        yield from _equations(inner)


def _as(aval: Any, value: Any) -> Any:
    value = np.asarray(value).astype(aval.dtype, copy=False).reshape(aval.shape)
    return value if aval.shape else value[()]  # NumPy's scalars are faster than its arrays


def _constants_and_carries(scan: dict[str, Any]) -> tuple[int, int]:
    """How many operands of each kind a scan with these parameters has."""
    if "num_carry" in scan:
        return scan["num_consts"], scan["num_carry"]
    constants, carries, _ = scan["ft_in"].unpack()  # JAX 0.12
    return len(constants), len(carries)


class _Instruction(NamedTuple):
    apply: Callable[..., Any]
    reads: list[int]  # registers
    writes: list[tuple[int, Any]]  # each with its type
    has_several: bool  # results


class _Code(NamedTuple):
    """A jaxpr with its variables numbered, so that a loop's body is read only once."""

    registers: list[Any]  # the literals; None for the others
    inputs: list[tuple[int, Any]]
    instructions: list[_Instruction]
    outputs: list[int]
    cost: int


class Interpreter:
    """Of one program. Over all its calls it may spend about what compiling the program would cost."""

    def __init__(self, jaxpr: core.Jaxpr) -> None:
        self._left = _COMPILING_A_PROGRAM + _COMPILING_AN_OPERATION * sum(1 for _ in _equations(jaxpr))
        if any(equation.primitive.name.startswith("random_") for equation in _equations(jaxpr)):
            self._left = -1  # NumPy cannot hold JAX's keys
        self._code: dict[core.Jaxpr, _Code] = {}

    def __call__(self, closed: core.ClosedJaxpr, arguments: Sequence[Any]) -> list[Any]:
        """Raises `TooSlow` once that is spent."""
        self._spend(0)
        with np.errstate(all="ignore"):
            return list(map(np.array, self._run(closed, *arguments)))

    def _spend(self, cost: int) -> None:
        self._left -= cost
        if self._left < 0:
            raise TooSlow

    def _translated(self, jaxpr: core.Jaxpr) -> _Code:
        registers: list[Any] = []
        places: dict[Any, int] = {}

        def place(variable: Any) -> int:
            if isinstance(variable, core.Literal):
                registers.append(_as(variable.aval, variable.val))
                return len(registers) - 1
            if variable not in places:
                places[variable] = len(registers)
                registers.append(None)
            return places[variable]

        def typed(variables: Sequence[Any]) -> list[tuple[int, Any]]:
            return [(place(variable), variable.aval) for variable in variables]

        instructions = [
            _Instruction(
                self._rule(own), list(map(place, own.invars)), typed(own.outvars), own.primitive.multiple_results
            )
            for own in jaxpr.eqns
        ]
        numbers = sum(aval.size for own in instructions for _, aval in own.writes)
        cost = 1 + len(instructions) + numbers // _NUMBERS_IN_A_UNIT
        inputs, outputs = typed([*jaxpr.constvars, *jaxpr.invars]), list(map(place, jaxpr.outvars))
        return _Code(registers, inputs, instructions, outputs, cost)

    def _run(self, closed: Any, *arguments: Any) -> list[Any]:
        jaxpr, constants = (closed.jaxpr, closed.consts) if isinstance(closed, core.ClosedJaxpr) else (closed, ())
        if (code := self._code.get(jaxpr)) is None:
            code = self._code[jaxpr] = self._translated(jaxpr)
        self._spend(code.cost)
        registers = list(code.registers)

        def write(places: list[tuple[int, Any]], values: Sequence[Any]) -> None:
            for (i, aval), value in zip(places, values):
                fits = isinstance(value, _NUMPY) and value.dtype == aval.dtype and value.shape == aval.shape
                registers[i] = value if fits else _as(aval, value)

        write(code.inputs, [*constants, *arguments])
        for apply, reads, writes, has_several in code.instructions:
            result = apply(*[registers[i] for i in reads])
            write(writes, result if has_several else (result,))
        return [registers[i] for i in code.outputs]

    def _rule(self, equation: Any) -> Callable[..., Any]:
        name, params = equation.primitive.name, equation.params
        if name in ELEMENTWISE:
            return ELEMENTWISE[name]
        if name in RULES:
            return functools.partial(RULES[name], **params)
        if name in _CALLS:
            return functools.partial(self._run, params[_CALLS[name]])
        control = {"cond": self._cond, "while": self._while, "custom_linear_solve": self._solve}
        control |= {"scan": self._scan} if params.keys() & {"num_carry", "ft_in"} else {}
        if name in control:
            return functools.partial(control[name], equation)  # type: ignore[arg-type]
        self._spend(_COMPILING_A_PROGRAM // 2)
        return functools.partial(self._in_jax, equation)

    def _in_jax(self, equation: Any, *operands: Any) -> Any:
        self._spend(20)
        results = bind(equation, operands)
        return results if equation.primitive.multiple_results else results[0]

    def _cond(self, equation: Any, which: Any, *operands: Any) -> list[Any]:
        branches = equation.params["branches"]
        return self._run(branches[min(max(int(which), 0), len(branches) - 1)], *operands)

    def _solve(self, equation: Any, *operands: Any) -> list[Any]:
        """The operands are the constants of four functions, of which the third solves, and then the right side."""
        ends = np.cumsum(equation.params["const_lengths"])
        return self._run(equation.params["jaxprs"].solve, *operands[ends[1] : ends[2]], *operands[ends[3] :])

    def _while(self, equation: Any, *operands: Any) -> Sequence[Any]:
        params = equation.params
        tests, constants = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        carry: Sequence[Any] = operands[constants:]
        while (going := self._run(params["cond_jaxpr"], *operands[:tests], *carry)[0]).any():
            after = self._run(params["body_jaxpr"], *operands[tests:constants], *carry)
            if going.ndim:  # under `vmap`, each member ends by itself
                masks = [going.reshape(going.shape + (1,) * (own.ndim - going.ndim)) for own in carry]
                after = list(map(np.where, masks, after, carry))
            carry = after
        return carry

    def _scan(self, equation: Any, *operands: Any) -> list[Any]:
        params = equation.params
        fixed, carried = _constants_and_carries(params)
        if params["length"] * len(params["jaxpr"].eqns) > self._left:
            self._spend(self._left + 1)
        carry: Sequence[Any] = operands[fixed : fixed + carried]
        records = [np.empty(own.aval.shape, own.aval.dtype) for own in equation.outvars[carried:]]
        for i in range(params["length"])[:: -1 if params["reverse"] else 1]:
            rows = [own[i] for own in operands[fixed + carried :]]
            results = self._run(params["jaxpr"], *operands[:fixed], *carry, *rows)
            carry = results[:carried]
            for record, value in zip(records, results[carried:]):
                record[i] = value
        return [*carry, *records]
