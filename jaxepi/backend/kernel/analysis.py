"""Removes the work that no result needs, and finds which values differ between the lanes of a vector."""

import itertools

from .graph import Node, Region, Value


def _needs(value: Value) -> list[Value]:
    node = value.node or value.region.owner
    if node is None:
        return []
    if node.op == "while":
        (body,) = node.regions
        place = 1 + (node.outputs if value.node else body.parameters).index(value)
        return [node.inputs[0], body.results[0], node.inputs[place], body.results[place]]
    if node.op == "cond":
        place = node.outputs.index(value)
        return [node.inputs[0], *(branch.results[place] for branch in node.regions)]
    return node.inputs


def _keep_live_results(node: Node) -> None:
    if node.op == "while":
        (body,) = node.regions
        kept = [output.is_live or parameter.is_live for output, parameter in zip(node.outputs, body.parameters)]
        node.inputs = list(itertools.compress(node.inputs, [True, *kept]))
        body.results = list(itertools.compress(body.results, [True, *kept]))
        body.parameters = list(itertools.compress(body.parameters, kept))
    else:
        kept = [output.is_live for output in node.outputs]
        for branch in node.regions:
            branch.results = list(itertools.compress(branch.results, kept))
    node.outputs = list(itertools.compress(node.outputs, kept))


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


def _mark_loop(node: Node) -> None:
    """Lanes that are still in a loop agree on its counter, so that varies only if it is read after the loop."""
    (body,) = node.regions
    while True:
        mark_varying(body)
        ends_vary = node.inputs[0].varies or body.results[0].varies
        changed = False
        for parameter, first, following, last in zip(body.parameters, node.inputs[1:], body.results[1:], node.outputs):
            last.varies = first.varies or following.varies or (ends_vary and last.is_live) or parameter.varies
            changed |= last.varies != parameter.varies
            parameter.varies = last.varies
        if not changed:
            return


def mark_varying(region: Region) -> None:
    """Set `Value.varies` on all that depends on a value that has it."""
    for node in region.nodes:
        if node.op == "while":
            for parameter, first in zip(node.regions[0].parameters, node.inputs[1:]):
                parameter.varies |= first.varies
            _mark_loop(node)
            continue
        for branch in node.regions:
            mark_varying(branch)
        varies = any(value.varies for value in node.inputs)
        for i, output in enumerate(node.outputs):
            output.varies = varies or any(branch.results[i].varies for branch in node.regions)
