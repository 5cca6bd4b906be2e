"""The fixed binary tree along which a replicate's chunks are added.

Any run of chunks can be added as far as the tree allows, anywhere, and joined to its neighbours
later. So the bits never depend on how the work was shared out.
"""

from collections.abc import Iterable
from typing import NamedTuple

from rtegrad._sampling.chunks import Sums, accumulate


class Node(NamedTuple):
    """The sum of `size` chunks, from number `first` on."""

    first: int
    size: int
    sums: Sums


def push(nodes: list[Node], node: Node) -> None:
    """Append the next node, and add it to its siblings. Their sums are overwritten."""
    while nodes and nodes[-1].size == node.size and nodes[-1].first % (2 * node.size) == 0:
        left = nodes.pop()
        node = Node(left.first, 2 * left.size, accumulate(left.sums, node.sums))
    nodes.append(node)


def joined(runs: Iterable[list[Node]]) -> list[Node]:
    """Of neighbouring runs, which are left as they are."""
    nodes: list[Node] = []
    for run in runs:
        for node in run:
            push(nodes, node._replace(sums=accumulate({}, node.sums)))
    return nodes


def total(nodes: list[Node]) -> Sums:
    """Of all of a replicate's nodes, which are used up."""
    sums = nodes.pop().sums
    while nodes:
        sums = accumulate(nodes.pop().sums, sums)
    return sums
