"""Condense clusters: a tall one stands as the triangle of its QR, which has its inner products."""

import numpy as np

from fastsandwich import threads
from fastsandwich.arrays import Codes, Matrix
from fastsandwich.groups import sort_rows
from fastsandwich.kernels import clusters as kernels

# A span of this many numbers stays in cache while its rows are gathered by cluster.
_SPAN_CELLS = 140_000
Run = tuple[int, int]  # the clusters from one up to another


def cluster_runs(starts: Codes, least: int) -> list[Run]:
    """Cut the sorted clusters into runs of about equal rows, and about `least` or more."""
    cuts = [stop for _, stop in threads.spans(int(starts[-1]), least)]
    edges = sorted({0, *np.searchsorted(starts, cuts).tolist()})
    return list(zip(edges[:-1], edges[1:], strict=True))


def condense(data: Matrix, order: Codes, starts: Codes) -> tuple[Matrix, Codes]:
    """Return the clusters' condensed rows, and where each cluster starts among them."""
    new_starts = np.zeros_like(starts)
    np.cumsum(np.minimum(starts[1:] - starts[:-1], len(data)), out=new_starts[1:])
    rows = np.empty((len(data), new_starts[-1]))
    kernels.condense(data, order, starts, rows)
    return rows, new_starts


def condense_spans(data: Matrix, codes: Codes, n_clusters: int) -> tuple[Matrix, Codes]:
    """Condense spans of rows apart. It spreads even one huge cluster over the threads."""
    least = max(_SPAN_CELLS // len(data), 16 * n_clusters * len(data))
    spans = threads.spans(len(codes), least, most=len(codes))
    if len(spans) == 1:
        return data, codes

    def part(span: tuple[int, int]) -> tuple[Matrix, Codes]:
        rows, starts = condense(data, *sort_rows(codes[slice(*span)], n_clusters, span[0]))
        return rows, np.repeat(np.arange(n_clusters), np.diff(starts))

    rows, labels = zip(*threads.run(part, spans), strict=True)
    return np.hstack(rows), np.concatenate(labels)


def triangles(data: Matrix, clusters: Codes, n_clusters: int) -> tuple[Matrix, Codes]:
    """Return all the clusters condensed, and each new row's cluster."""
    data, codes = condense_spans(data, clusters, n_clusters)
    order, starts = sort_rows(codes, n_clusters)
    runs = cluster_runs(starts, _SPAN_CELLS // len(data))
    parts = threads.run(lambda run: condense(data, order, starts[run[0] : run[1] + 1])[0], runs)
    sizes = np.minimum(np.diff(starts), len(data))
    return np.hstack(parts), np.repeat(np.arange(n_clusters), sizes)
