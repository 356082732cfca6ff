"""Evaluates the model language in NumPy, for many states and several parameter sets at once.

A value's last two axes are the states and the parameter sets. An array's own axes come before them.
"""

import ast
import functools

import numpy as np


def _step(t, times, values):
    return values[sum(t >= time for time in times)]


def _interp(t, times, values):
    return sum(np.interp(t, times, unit) * value for unit, value in zip(np.eye(len(times)), values))


FUNCTIONS = {name: getattr(np, name) for name in ("exp", "sqrt", "cos", "round", "mod", "where", "pi")} | {
    "min": np.minimum,
    "max": np.maximum,
    "sum": lambda x: x.sum(0) if np.ndim(x) == 3 else x,
    "step": _step,
    "interp": _interp,
    "_product": lambda matrix, vector: (matrix * vector).sum(1),
    "_quotient": lambda a, b: a / np.where((a == 0) & (b == 0), 1, b),  # the manual has 0/0 = 0
    "_And": np.logical_and,
    "_Or": np.logical_or,
}


class _ToNumPy(ast.NodeTransformer):
    def visit_BinOp(self, node):
        self.generic_visit(node)
        name = {ast.MatMult: "_product", ast.Div: "_quotient"}.get(type(node.op))
        return ast.Call(ast.Name(name, ast.Load()), [node.left, node.right], []) if name else node

    def visit_BoolOp(self, node):
        self.generic_visit(node)
        return ast.Call(ast.Name(f"_{type(node.op).__name__}", ast.Load()), node.values, [])


@functools.cache
def _compiled(text):
    tree = _ToNumPy().visit(ast.parse(text.replace("^", "**"), mode="eval"))
    return compile(ast.fix_missing_locations(tree), text, "eval")


def names_in(expression):
    return set(_compiled(str(expression)).co_names)


class Scope(dict):
    """The values of names. Those in `definitions` are evaluated when they are first read."""

    def __init__(self, values, definitions):
        super().__init__(values)
        self.definitions = definitions

    def __missing__(self, name):
        self[name] = self(self.definitions[name])
        return self[name]

    def __call__(self, expression):
        return eval(_compiled(str(expression)), dict(FUNCTIONS), self)


def as_value(numbers):
    """A parameter with the two trailing axes, unless it is a single number."""
    return np.asarray(numbers, float)[..., None, None] if np.ndim(numbers) else float(numbers)
