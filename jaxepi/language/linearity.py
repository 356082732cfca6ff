"""How the terms of a model depend on a name that has noise."""

from collections.abc import Mapping

from .syntax import Node
from .system import Drift


def _degree(node: Node, degrees: Mapping[str, int]) -> int:
    """0 if it ignores the noisy name, 1 if it is linear in it, and 2 otherwise."""
    parts = [_degree(part, degrees) for part in node.parts]
    if node.kind == "name":
        return degrees.get(node.value, 0)
    if node.kind == "chain" and node.value[0] in "*/@":
        return min(sum(d * (2 if sign == "/" else 1) for sign, d in zip(("*", *node.value), parts)), 2)
    linear = (
        {"sum": 0, "transpose": 0, "where": 1, "step": 2, "interp": 2}.get(node.value) if node.kind == "call" else None
    )
    if node.kind in ("negative", "list", "index") or (node.kind == "chain" and node.value[0] in "+-"):
        linear = 0
    return 2 if any(parts[:linear]) else max(parts, default=0)


def degrees_in(name: str, drift: Drift) -> list[int]:
    """Each term's `_degree`. A Python function is taken to be linear."""
    degrees = {name: 1}
    for let in drift.lets:
        degrees.setdefault(let.key, 1 if let.tree is None else _degree(let.tree, degrees))
    return [1 if term.rate.tree is None else _degree(term.rate.tree, degrees) for term in drift.terms]
