"""An approximate Cholesky factor of a graph's Laplacian, after Kyng and Sachdeva (2016).

Eliminating a node joins every pair of its neighbours. A random tree on them, with the same
weights on average, takes the place of those pairs, so the number of edges never grows.
"""

import numpy as np

from fastsandwich.arrays import Codes, Vector
from fastsandwich.kernels import kernel
from fastsandwich.kernels.random import uniform


@kernel
def _sort_by_weight(nodes: Codes, weights: Vector, count: int) -> None:
    """Shell's sort: most lists are short, and Numba's own sort is slow to compile."""
    gap = 1
    while 3 * gap < count:
        gap = 3 * gap + 1
    while gap:
        for i in range(gap, count):
            node, weight, j = nodes[i], weights[i], i
            while j >= gap and weights[j - gap] > weight:
                nodes[j], weights[j] = nodes[j - gap], weights[j - gap]
                j -= gap
            nodes[j], weights[j] = node, weight
        gap //= 3


@kernel
def eliminate(
    lower: Codes, upper: Codes, weights: Vector, starts: Codes, pivots: Vector
) -> tuple[Codes, Vector]:
    """Eliminate the nodes in order. Edge e joins lower[e] < upper[e]; the edges are overwritten.

    Node v's total weight goes to pivots[v]. Its neighbours, and their shares of that weight, are
    returned from starts[v] to starts[v + 1].
    """
    n_nodes = len(pivots)
    # Each node lists the edges to its later neighbours: from heads[v], along `following`.
    heads, places = np.empty(n_nodes, np.int64), np.empty(n_nodes, np.int64)
    heads[:] = -1
    places[:] = -1
    following = np.empty(len(lower), np.int64)
    for edge in range(len(lower)):
        following[edge], heads[lower[edge]] = heads[lower[edge]], edge
    near, near_weights = np.empty(n_nodes, np.int64), np.empty(n_nodes)
    free, reached = np.empty(n_nodes, np.int64), np.empty(n_nodes)
    neighbours, shares = np.empty(len(lower) + n_nodes, np.int64), np.empty(len(lower) + n_nodes)
    starts[0] = 0
    for node in range(n_nodes):
        count, edge = 0, heads[node]
        while edge >= 0:
            other = upper[edge]
            if places[other] < 0:
                places[other], near[count], near_weights[count] = count, other, 0.0
                free[count] = edge
                count += 1
            near_weights[places[other]] += weights[edge]
            edge = following[edge]
        _sort_by_weight(near, near_weights, count)
        total = 0.0
        for i in range(count - 1, -1, -1):
            total += near_weights[i]
            reached[i], places[near[i]] = total, -1

        at = starts[node]
        if at + count > len(shares):
            neighbours = np.concatenate((neighbours, neighbours))
            shares = np.concatenate((shares, shares))
        for i in range(count):
            neighbours[at + i], shares[at + i] = near[i], near_weights[i] / total
        pivots[node], starts[node + 1] = total, at + count

        for i in range(count - 1):
            # Join neighbour i to one of the heavier ones, drawn in proportion to their weights.
            drawn = uniform(0, node, i) * reached[i + 1]
            j, beyond = i + 1, count
            while beyond - j > 1:
                middle = (j + beyond) // 2
                if reached[middle] > drawn:
                    j = middle
                else:
                    beyond = middle
            edge, owner = free[i], min(near[i], near[j])
            upper[edge] = max(near[i], near[j])
            weights[edge] = near_weights[i] * reached[i + 1] / total
            following[edge], heads[owner] = heads[owner], edge
    return neighbours, shares


@kernel
def substitute(starts: Codes, neighbours: Codes, shares: Vector, pivots: Vector, x: Vector) -> None:
    """Overwrite x with the solution of the factorised system.

    The last node of each connected set has no pivot, and is held at zero.
    """
    one = np.uint64(1)
    for node in range(len(x)):
        value, at, stop = x[node], np.uint64(starts[node]), np.uint64(starts[node + 1])
        while at < stop:
            x[np.uint64(neighbours[at])] += shares[at] * value
            at += one
    for node in range(len(x) - 1, -1, -1):
        value = x[node] / pivots[node] if pivots[node] > 0.0 else 0.0
        at, stop = np.uint64(starts[node]), np.uint64(starts[node + 1])
        while at < stop:
            value += shares[at] * x[np.uint64(neighbours[at])]
            at += one
        x[node] = value
