"""Parses the expression language into trees. Nothing here, or later, gives text to `eval`."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from ..base.errors import JaxepiError
from ..model.flows import NAME

MOST_CHARACTERS = 2000
MOST_DEPTH = 32
_TOKEN = re.compile(rf"\s*(?:((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|({NAME})|(\*\*|<=|>=|\S))")
_SPELLINGS = {"**": "^", "−": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">="}
_LEVELS = (("<", "<=", ">", ">="), ("+", "-"), ("*", "/", "@"))


class Node(NamedTuple):
    """`kind` is number, name, call, list, index, negative, power or chain.

    A chain is operands of one precedence, with their operators as its `value`; so a long sum is
    wide, not deep.
    """

    kind: str
    value: Any = None
    parts: tuple["Node", ...] = ()

    def walk(self) -> Iterator["Node"]:
        yield self
        for part in self.parts:
            yield from part.walk()


class _Parser:
    def __init__(self, text: str) -> None:
        self.tokens = [
            Node("number", float(number)) if number else Node("name", name) if name else _SPELLINGS.get(sign, sign)
            for number, name, sign in _TOKEN.findall(text)
        ]
        self.at = self.depth = 0

    def peek(self) -> Any:
        return self.tokens[self.at] if self.at < len(self.tokens) else None

    def take(self, *signs: str) -> str | None:
        if (token := self.peek()) in signs:
            self.at += 1
            return token
        return None

    def unexpected(self, wanted: str) -> JaxepiError:
        token = self.peek()
        if token is None:
            return JaxepiError(f"The expression ends where {wanted} should follow.")
        if isinstance(token, Node) or token == "(":
            shown = token if token == "(" else f"{token.value:g}" if token.kind == "number" else token.value
            return JaxepiError(f"An operator is missing before {shown!r}. Write a product with *, as in beta * S.")
        if token == ",":
            return JaxepiError("A comma is out of place. Write decimals with a point, as in 0.5.")
        return JaxepiError(f"Expected {wanted}, not {token!r}. The operators are + - * / ^ @ < <= > >=.")

    def chain(self, level: int = 0) -> Node:
        if level == len(_LEVELS):
            return self.unary()
        parts, signs = [self.chain(level + 1)], []
        while sign := self.take(*_LEVELS[level]):
            signs.append(sign)
            parts.append(self.chain(level + 1))
        if level == 0 and len(signs) > 1:
            raise JaxepiError("Comparisons do not chain. Write (a < t) * (t < b).")
        return Node("chain", tuple(signs), tuple(parts)) if signs else parts[0]

    def unary(self) -> Node:
        self.depth += 1
        if self.depth > MOST_DEPTH:
            raise JaxepiError(
                f"The expression is nested over {MOST_DEPTH} deep, the limit. Name its parts under `let`."
            )
        if sign := self.take("-", "+"):
            node = Node("negative", None, (self.unary(),)) if sign == "-" else self.unary()
        else:
            node = self.atom()
            if self.take("["):
                node = Node("index", None, (node, *self.items("]")))
            if self.take("^"):
                node = Node("power", None, (node, self.unary()))
        self.depth -= 1
        return node

    def items(self, close: str) -> tuple[Node, ...]:
        found = [self.chain()]
        while self.take(","):
            found.append(self.chain())
        if not self.take(close):
            raise self.unexpected(f"a closing {close!r}")
        return tuple(found)

    def atom(self) -> Node:
        if isinstance(token := self.peek(), Node):
            self.at += 1
            return Node("call", token.value, self.items(")")) if token.kind == "name" and self.take("(") else token
        if self.take("["):
            return Node("list", None, self.items("]"))
        if not self.take("("):
            raise self.unexpected("a number or a name")
        inner = self.chain()
        if not self.take(")"):
            raise self.unexpected("a closing ')'")
        return inner


def parse(text: str) -> Node:
    if len(text) > MOST_CHARACTERS:
        raise JaxepiError(
            f"The expression is over {MOST_CHARACTERS} characters, the limit. Name its parts under `let`."
        )
    parser = _Parser(text)
    tree = parser.chain()
    if parser.peek() is not None:
        raise parser.unexpected("an operator")
    return tree
