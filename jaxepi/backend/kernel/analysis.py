"""Removes the work that no result needs, and finds which values differ between the lanes of a vector."""

import collections
import itertools
from collections.abc import Iterable, Iterator, Sequence

from .graph import Node, Region, Value


def _needs(value: Value) -> list[Value]:
    node = value.node or value.region.owner
    if node is None:
        return []
    if node.op == "while":
        (body,) = node.regions
        place = 1 + value.place
        return [node.inputs[0], body.results[0], node.inputs[place], body.results[place]]
    if node.op == "cond":
        return [node.inputs[0], *(branch.results[value.place] for branch in node.regions)]
    return node.inputs


def _renumbered(values: list[Value], kept: list[bool]) -> list[Value]:
    values = list(itertools.compress(values, kept))
    for place, value in enumerate(values):
        value.place = place
    return values


def _keep_live_results(node: Node) -> None:
    if node.op == "while":
        (body,) = node.regions
        kept = [output.is_live or parameter.is_live for output, parameter in zip(node.outputs, body.parameters)]
        node.inputs = list(itertools.compress(node.inputs, [True, *kept]))
        body.results = list(itertools.compress(body.results, [True, *kept]))
        body.parameters = _renumbered(body.parameters, kept)
    else:
        kept = [output.is_live for output in node.outputs]
        for branch in node.regions:
            branch.results = list(itertools.compress(branch.results, kept))
    node.outputs = _renumbered(node.outputs, kept)


def _sweep(region: Region) -> list[Value]:
    """Drop the dead nodes, and return the values that the region reads from outside."""
    region.nodes = [node for node in region.nodes if any(output.is_live for output in node.outputs)]
    for node in region.nodes:
        if node.regions:
            _keep_live_results(node)
            node.captures = list(dict.fromkeys(value for inner in node.regions for value in _sweep(inner)))
    read = itertools.chain(region.results, *(node.reads for node in region.nodes))
    return [value for value in read if value.region is not region]


def remove_dead_code(root: Region) -> None:
    """Keep only what the results need. This also fills in `Value.is_live` and `Node.captures`."""
    waiting = list(root.results)
    while waiting:
        value = waiting.pop()
        if not value.is_live:
            value.is_live = True
            waiting += _needs(value)
    _sweep(root)


def _dependencies(node: Node) -> Iterator[tuple[Value, Sequence[Value]]]:
    """Yield each value that the node defines, with those that make it vary."""
    if node.op != "while":
        yield from ((output, _needs(output)) for output in node.outputs)
        return
    (body,) = node.regions
    tests = node.inputs[0], body.results[0]
    for parameter, first, following, last in zip(body.parameters, node.inputs[1:], body.results[1:], node.outputs):
        # The lanes that are still in a loop agree on its counter, so that varies only if it is read after the loop.
        yield parameter, (first, following, *(tests if last.is_live else ()))
        yield last, (parameter,)


def mark_varying(root: Region, sources: Iterable[Value]) -> None:
    """Set `Value.varies` on the sources and on all that depends on them."""
    dependents = collections.defaultdict(list)
    for node in root.all_nodes():
        for value, causes in _dependencies(node):
            for cause in causes:
                dependents[cause].append(value)
    waiting = list(sources)
    while waiting:
        value = waiting.pop()
        if not value.varies:
            value.varies = True
            waiting += dependents[value]
