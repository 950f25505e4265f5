"""A maximum flow over a list of matches, kept up to date as the list grows.

Rows are the nodes 0..n-1 and columns the nodes n..n+m-1. Match `e` has the two half-edges `2e` (at its row)
and `2e + 1` (at its column), linked into a list at each node. So `half >> 1` is a half-edge's match, and
`half ^ 1` its other end. Flow is added along augmenting paths that a breadth-first search finds, as in
Edmonds-Karp. SciPy's `maximum_flow` takes only integer capacities and cannot resume.
"""

from typing import NamedTuple

import numpy as np

from sgw._runtime.kernels import inlined, kernel

FULL_FLOW = 2**40  # the smaller of the two total masses, in whole units
NONE = -1  # the end of a list; also a node that no search has reached
ROOT = -2  # a node where a search began


class Network(NamedTuple):
    """The matches and their flow. Mass is counted in whole units, so that "full" is exact."""

    n_matches: np.ndarray  # an array of one entry, so that kernels can change it
    node: np.ndarray  # by half-edge: the node that it is at
    next_half: np.ndarray  # by half-edge: the next in that node's list
    flow: np.ndarray  # by match
    first_half: np.ndarray  # by node: the head of its list
    spare: np.ndarray  # by node: the mass that it does not yet send or receive
    came_by: np.ndarray  # by node: the half-edge that the last search arrived by
    queue: np.ndarray  # of the breadth-first search


def whole_units(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the nodes' masses as integers, and the mass of one unit."""
    max_mass = min(a.sum(), b.sum())
    unit = max_mass / FULL_FLOW
    masses = np.minimum(np.concatenate([a, b]), max_mass)
    return np.ceil(masses / unit).astype(np.int64), float(unit)


def empty_network(capacity: np.ndarray, max_matches: int) -> Network:
    """Return a network without matches."""
    return Network(
        n_matches=np.zeros(1, np.int64),
        node=np.empty(2 * max_matches, np.int64),
        next_half=np.empty(2 * max_matches, np.int64),
        flow=np.empty(max_matches, np.int64),
        first_half=np.full(len(capacity), NONE, np.int64),
        spare=capacity.copy(),
        came_by=np.empty_like(capacity),
        queue=np.empty_like(capacity),
    )


@inlined
def connect(network: Network, row: int, column_node: int, limit: int) -> None:
    """Add a match, and send along it what both ends can spare, up to `limit`."""
    match = network.n_matches[0]
    network.n_matches[0] += 1
    amount = min(network.spare[row], network.spare[column_node], limit)
    network.flow[match] = amount
    for side, node in enumerate((row, column_node)):
        network.node[2 * match + side], network.next_half[2 * match + side] = node, network.first_half[node]
        network.first_half[node] = 2 * match + side
        network.spare[node] -= amount


@kernel
def connect_all(network: Network, rows: np.ndarray, column_nodes: np.ndarray, limits: np.ndarray) -> None:
    """Add several matches."""
    for match in range(len(rows)):
        connect(network, rows[match], column_nodes[match], limits[match])


@kernel
def maximise(network: Network, n_rows: int, is_open: np.ndarray) -> None:
    """Make the flow maximal, and mark the open nodes: a new match adds flow iff both its ends are open."""
    _, node_at, next_half, flow, first_half, spare, came_by, queue = network
    side = 0  # 0 searches from the rows until no path is left, and then 1 from the columns
    while side < 2:
        # Breadth first from the side's nodes with spare mass: out by any match, back by one with flow.
        n_queued = 0
        for node in range(len(spare)):
            came_by[node] = NONE
            if (node >= n_rows) == side and spare[node] > 0:
                came_by[node], queue[n_queued] = ROOT, node
                n_queued += 1
        position, has_augmented = 0, False
        while position < n_queued:
            node = queue[position]
            position += 1
            is_outward = (node >= n_rows) == side
            if not is_outward and spare[node] > 0:
                _augment(network, node)
                has_augmented = True
            half = first_half[node]
            while half != NONE:
                other = node_at[half ^ 1]
                if came_by[other] == NONE and (is_outward or flow[half >> 1] > 0):
                    came_by[other], queue[n_queued] = half, other
                    n_queued += 1
                half = next_half[half]
        if not has_augmented:
            for node in range(n_rows * side, len(spare) if side else n_rows):
                is_open[node] = came_by[node] != NONE
            side += 1


@inlined
def _augment(network: Network, end: int) -> None:
    """Send what the path from a row with spare mass to the column `end` can take."""
    amount, node = network.spare[end], end
    while network.came_by[node] != ROOT:
        half = network.came_by[node]
        if half & 1:  # from a column back to a row, which undoes flow
            amount = min(amount, network.flow[half >> 1])
        node = network.node[half]
    amount = min(amount, network.spare[node])
    network.spare[node] -= amount
    network.spare[end] -= amount
    node = end
    while network.came_by[node] != ROOT:
        half = network.came_by[node]
        network.flow[half >> 1] += -amount if half & 1 else amount
        node = network.node[half]
