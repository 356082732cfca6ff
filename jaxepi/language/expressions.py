"""A user's expression: checked against what is allowed, evaluated with JAX, and quoted in errors."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..base import checks
from ..base.errors import JaxepiError, UnknownName, hint
from .functions import FUNCTIONS, OPERATORS, indexed
from .syntax import Node, parse

EQUILIBRIUM = "equilibrium of "  # with a state's name, what `equilibrium(S)` looks up
_DELAYS = ("delay", "lag", "lagvalue", "past")
MOST_ELEMENTS = 2**25  # of an array that an expression makes


class ExpressionError(JaxepiError):
    """Carries the entry that it is about, so that a study file can add the line's number."""

    def __init__(self, message: str, key: str = "", text: str = "") -> None:
        super().__init__(message)
        self.key, self.text = key, text


@contextlib.contextmanager
def quoting(key: str, text: Any) -> Iterator[None]:
    try:
        yield
    except (ExpressionError, UnknownName):
        raise
    except (JaxepiError, TypeError, ValueError, IndexError) as error:
        cause = str(error) if isinstance(error, JaxepiError) else f"Its shapes do not fit: {str(error).splitlines()[0]}"
        shown = f'"{text:.200}"' if isinstance(text, str) else "..."
        raise ExpressionError(f'In "{key}" = {shown}: {cause}', key, text if isinstance(text, str) else "") from None


def _checked(node: Node, known: Collection[str], states: Collection[str]) -> Node:
    if node.kind == "name" and node.value not in known:
        if node.value == "pi":
            return Node("number", math.pi)
        power = " Write a power with ^." * any(mark in node.value for mark in "²³")
        raise JaxepiError(f"Unknown name {node.value!r}.{power} {hint(node.value, known)}")
    if node.kind == "number" and not math.isfinite(node.value):
        raise JaxepiError("A number is too large.")
    if node.kind == "call" and node.value == "equilibrium":
        if len(node.parts) != 1 or node.parts[0].kind != "name" or node.parts[0].value not in states:
            raise JaxepiError("equilibrium takes the name of one state, and belongs in a noise's table.")
        return Node("name", EQUILIBRIUM + node.parts[0].value)
    if node.kind == "call":
        if node.value.lower() in _DELAYS and node.value not in known:
            raise JaxepiError(
                "There are no delays, since a path has no memory. Let the wait pass through stages instead: with k "
                'flows such as "E1 -> E2", each k times as fast, it has the same mean and 1/k of the variance.'
            )
        if node.value not in FUNCTIONS:
            advice = (
                f"For a product, write {node.value} * (...)." if node.value in known else hint(node.value, FUNCTIONS)
            )
            raise JaxepiError(f"Unknown function {node.value!r}. {advice}")
        _, least, most = FUNCTIONS[node.value]
        if not least <= len(node.parts) <= most:
            wanted = least if least == most else f"{least} to {most}"
            raise JaxepiError(f"{node.value} takes {wanted} argument{'s' * (most > 1)}, not {len(node.parts)}.")
    return node._replace(parts=tuple(_checked(part, known, states) for part in node.parts))


def _require_room(shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MOST_ELEMENTS:
        raise JaxepiError(
            f"It makes an array of {math.prod(shape):,} numbers, and the limit is {MOST_ELEMENTS:,}. "
            "Look for lists inside lists, or for arrays that meet along different axes."
        )


def _applied(operation: Callable[..., Any], *parts: Any) -> Any:
    """Its size is checked before it is made."""
    if math.prod(np.size(part) for part in parts) > MOST_ELEMENTS:
        _require_room(jax.eval_shape(lambda: operation(*parts)).shape)
    return operation(*parts)


def _listed(parts: list[Any]) -> Any:
    shape = (len(parts), *np.broadcast_shapes(*map(np.shape, parts)))
    _require_room(shape)
    # A short list of numbers stays plain, so that a schedule's times can be checked.
    plain = not checks.is_traced(parts) and math.prod(shape) <= 10**5
    return np.array(parts) if plain else jnp.stack(jnp.broadcast_arrays(*parts))


def _value(node: Node, names: Mapping[str, Any]) -> Any:
    parts = [_value(part, names) for part in node.parts]
    match node.kind:
        case "number":
            return node.value
        case "name":
            return names[node.value]
        case "negative":
            return -parts[0]
        case "call":
            return _applied(FUNCTIONS[node.value][0], *parts)
        case "list":
            return _listed(parts)
        case "index":
            return indexed(parts[0], [part if isinstance(part, slice) else int(part) for part in parts[1:]])
        case "slice":
            return slice(*node.value)
        case "not":
            return jnp.where(parts[0] == 0, 1.0, 0.0)
        case "power":
            whole = type(parts[1]) is float and parts[1].is_integer() and abs(parts[1]) <= 64
            return _applied(jnp.power, parts[0], int(parts[1]) if whole else parts[1])
    total = parts[0]
    for sign, part in zip(node.value, parts[1:]):
        total = _applied(OPERATORS[sign], total, part)
    return total


@dataclasses.dataclass(frozen=True)
class Expression:
    """From text, a number or a Python function. Equal text gives equal objects, which share compiled code."""

    key: str
    source: str | Callable[..., Any]
    tree: Node | None

    @classmethod
    def make(cls, key: str, source: Any, known: Collection[str], states: Collection[str] = ()) -> "Expression":
        """`states` are those whose `equilibrium` it may use."""
        if callable(source):
            return cls(key, source, None)
        with quoting(key, source):
            text = source if isinstance(source, str) else repr(checks.number(source, "The value", signed=True))
            return cls(key, text, _checked(parse(text), known, states))

    @property
    def names(self) -> set[str] | None:
        """The names that it reads; None for a function, which may read any."""
        return None if self.tree is None else {node.value for node in self.tree.walk() if node.kind == "name"}

    @property
    def factors(self) -> set[str]:
        """The names that multiply or divide the whole of it."""
        tree = self.tree or Node("number")
        parts = tree.parts if tree.kind == "chain" and tree.value[0] in "*/" else (tree,)
        return {part.value for part in parts if part.kind == "name"}

    @property
    def multipliers(self) -> set[str]:
        """The `factors` that do not divide."""
        tree = self.tree or Node("number")
        signs = ("*", *tree.value) if tree.kind == "chain" else ()
        return self.factors - {part.value for sign, part in zip(signs, tree.parts) if sign != "*"}

    def divided_by(self, name: str) -> "Expression | None":
        """Without one factor `name`, if it has one."""
        if self.tree is None or name not in self.multipliers or (self.tree.kind == "chain" and "@" in self.tree.value):
            return None
        one = Node("number", 1.0)
        if self.tree.kind == "name":
            return dataclasses.replace(self, tree=one)
        parts = list(self.tree.parts)
        parts[parts.index(Node("name", name))] = one
        return dataclasses.replace(self, tree=self.tree._replace(parts=tuple(parts)))

    def __call__(self, names: Mapping[str, Any], *arguments: Any) -> Any:
        """A function is called with `arguments`."""
        if self.tree is None:
            return self.source(*arguments)  # type: ignore[operator]
        with quoting(self.key, self.source):
            return _value(self.tree, names)
