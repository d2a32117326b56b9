"""What is needed to emit a graph: which parts are live, which vary, and where its buffers lie."""

import collections
from collections.abc import Iterable
from typing import Any

from .graph import Buffer, Graph, Item, Node

_ALIGNMENT = 64


def statements(nodes: Iterable[Node]) -> list[Node]:
    """Return these statements and all nested in them. A routine's statements appear once."""
    found, seen = list(nodes), set()
    for node in found:
        for block in node.blocks:
            if block not in seen:
                seen.add(block)
                found += block.statements
    return found


def _written(node: Node) -> Buffer | None:
    return (
        node.value[0] if node.op == "copy" else node.value if node.op in ("store", "new") else None
    )


def _read(node: Node) -> Buffer | None:
    return node.value[1] if node.op == "copy" else node.value if node.op == "load" else None


def remove_dead_code(graph: Graph) -> None:
    causes: dict[Item, list] = collections.defaultdict(list)
    for node in (everything := statements(graph.root.statements)):
        if node.dtype is None and (
            cause := {"test": node.block.owner, "run": node.value}.get(node.op) or _written(node)
        ):
            causes[cause].append(node)
    pending: list = [x for x in causes if type(x) is Buffer and x.home is not None]
    while pending:
        item = pending.pop()
        if item is None or item.live:
            continue
        item.live = True
        pending += causes.get(item, ())
        if type(item) is Node:
            pending += item.operands
            pending.append(item.block.owner)
            if item.value is not None:
                pending.append(item.value if item.op in ("result", "choice") else _read(item))

    for block in {graph.root, *(x for node in everything for x in node.blocks)}:
        block.statements = [node for node in block.statements if node.live]
        if block.owner:
            block.owner.carried = [x for x in block.owner.carried if x.live]


def mark_varying(graph: Graph, batched: set) -> None:
    """Mark what differs between members, starting from the buffers whose homes are `batched`."""
    effects, pending = collections.defaultdict(list), []
    for node in statements(graph.root.statements):
        source, target = _read(node), _written(node)
        pending += [
            x for x in (source, target) if x and type(x.home) is tuple and x.home in batched
        ]
        for operand in node.operands:
            effects[operand].append(node)
        if source:
            effects[source].append(node)
        if target:  # lanes that have gone different ways must keep what they wrote apart
            effects[node].append(target)
            effects[node.block].append(target)
        if source and target and source.home is None and target.home is None:
            effects[target].append(source)  # so that they can share their memory
        if node.op == "test":
            effects[node].append(node.block.owner)
        if node.op == "result":
            effects[node.value].append(node)
        if node.blocks:
            effects[node] += [*node.blocks, *(node.carried if node.op == "if" else ())]
            effects[node.block] += node.blocks
            for variable in node.carried:
                for operand in variable.operands:
                    effects[operand].append(variable)
    while pending:
        if not (item := pending.pop()).varying:
            item.varying = True
            pending += effects.get(item, ())


def place_buffers(graph: Graph, lanes: int) -> tuple[dict[Buffer, Buffer | int], int]:
    """Return each scratch buffer's offset, or the result that it lies in; and the bytes needed.

    Two buffers conflict if one is written while the other is live. The two sides of a copy become
    one buffer unless they conflict (Chaitin, 1982), which is how updates come to be in place.
    """
    conflicts: dict[Buffer, set] = collections.defaultdict(set)
    copies: dict[Node, None] = {}

    def live_before(nodes: Iterable[Node], live: set, at_exit: set) -> set:
        for node in nodes:
            if node.op in ("if", "run"):
                live = set().union(
                    *(live_before(x.statements[::-1], {*live}, at_exit) for x in node.blocks)
                )
            elif node.blocks:  # what is live at the top of the body is so at its end too
                body, after = node.blocks[0].statements[::-1], live
                top = live_before(body, {*after} if node.op == "for" else set(), after)
                live = live_before(body, top, after) if top - after or node.op == "while" else top
                live |= after if node.op == "for" else set()
            elif node.op == "test":
                live |= at_exit
            elif node.value is not None and node.op in ("load", "store", "new", "copy"):
                source, target = _read(node), _written(node)
                if target:
                    conflicts[target] |= live - {source, target}
                if node.op in ("new", "copy"):
                    live.discard(target)
                elif target:
                    live.add(target)
                if source and (source.home is None):
                    live.add(source)
                    if target:
                        copies[node] = None
        return live

    results = {x for node in graph.root.statements if (x := _written(node)) and x.home is not None}
    live_before(graph.root.statements[::-1], results, set())
    for buffer, others in list(conflicts.items()):
        for other in others:
            conflicts[other].add(buffer)

    groups: dict[Buffer, list[Buffer]] = {buffer: [buffer] for buffer in conflicts}
    for node in sorted(copies, key=lambda node: -node.block.depth):
        first, second = (groups[x] for x in node.value)
        homes = sum(x.home is not None for x in (*first, *second))
        apart = first is second or homes > (lanes == 1) or first[0].varying != second[0].varying
        if not apart and all(conflicts[x].isdisjoint(second) for x in first):
            first += second
            groups |= dict.fromkeys(second, first)

    # Only buffers with the same layout share memory, so that each lane keeps to its own bytes.
    places, slots, total = {}, collections.defaultdict(list), 0
    for group in {id(group): group for group in groups.values()}.values():
        first, home = group[0], next((x for x in group if x.home is not None), None)
        size = first.size * first.dtype.itemsize * (lanes if first.varying else 1)
        own = slots[size, first.dtype.itemsize, first.varying]
        rivals = set().union(*(conflicts[x] for x in group))
        slot: Any = home or next((x for x in own if rivals.isdisjoint(x[1])), None)
        if slot is None:
            own.append(slot := (total, set()))
            total += -(-size // _ALIGNMENT) * _ALIGNMENT
        if not home:
            slot[1].update(group)
        places |= dict.fromkeys(group, home or slot[0])
    return places, total
