"""Passes over integer codes."""

import numpy as np

from fastsandwich.arrays import Codes, Matrix
from fastsandwich.kernels import kernel


@kernel
def sort_by_code(codes: Codes, first: int, order: Codes, starts: Codes) -> None:
    """Fill `order` with the row numbers, counted from `first`, sorted by code; fill `starts`.

    `starts` comes in as zeros, two longer than the number of codes; its last entry is scratch.
    """
    for i in range(len(codes)):
        starts[np.uint64(codes[i] + 2)] += 1
    for s in range(2, len(starts)):
        starts[s] += starts[s - 1]
    for i in range(len(codes)):
        slot = np.uint64(codes[i] + 1)
        order[np.uint64(starts[slot])] = first + i
        starts[slot] += 1


@kernel
def gather(data: Matrix, rows: Codes, out: Matrix) -> None:
    """Set `out` to data[:, rows]."""
    # A column at a time, so that each of its cache lines is fetched once.
    for j in range(data.shape[0]):
        t = np.uint64(0)
        while t < np.uint64(len(rows)):
            out[j, t] = data[j, np.uint64(rows[t])]
            t += np.uint64(1)


@kernel
def scatter(block: Matrix, rows: Codes, out: Matrix) -> None:
    """Set out[:, rows] to `block`."""
    for j in range(block.shape[0]):
        for t in range(len(rows)):
            out[j, np.uint64(rows[t])] = block[j, t]


@kernel
def find_homes(inner: Codes, outer: Codes, homes: Codes) -> bool:
    """Set each inner group's outer group in `homes`, which starts at −1; False if it has two."""
    for i in range(len(inner)):
        group = np.uint64(inner[i])
        home = homes[group]
        if (home != outer[i]) & (home >= 0):
            return False
        homes[group] = outer[i]
    return True


@kernel
def _root(parents: Codes, node: int) -> int:
    while parents[node] != node:
        parents[node] = parents[parents[node]]
        node = parents[node]
    return node


@kernel
def count_connected(first: Codes, second: Codes, partners: Codes, parents: Codes) -> int:
    """Return into how many sets the second codes fall, when two that share a first code are joined.

    `partners` has −1 for each first code, and `parents` numbers the second ones.
    """
    count = len(parents)
    for i in range(len(first)):
        partner = partners[first[i]]
        if partner < 0:
            partners[first[i]] = second[i]
        elif partner != second[i]:
            one, other = _root(parents, partner), _root(parents, second[i])
            if one != other:
                parents[one] = other
                count -= 1
                if count == 1:
                    break
    return count
