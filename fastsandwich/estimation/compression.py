"""Replace rows by a few others that every cluster-robust estimator treats alike.

The estimators see a cluster through inner products of its columns alone. The functions here keep
those, and take their own output as input, so blocks of rows can be compressed apart, stacked
and compressed again. A cell is a set of rows with the same clusters and absorbed levels. Each new
row comes with its origin: an old row whose labels it takes.
"""

import numpy as np

from fastsandwich import threads
from fastsandwich.arrays import Codes, Matrix, Vector
from fastsandwich.estimation.least_squares import Tally
from fastsandwich.estimation.triangles import triangles
from fastsandwich.estimation.weights import Weights
from fastsandwich.groups import by_size, members, sort_rows
from fastsandwich.kernels.clusters import cluster_sums


def with_ones(columns: Matrix, weights: Weights | None, scaled: bool) -> Matrix:
    """Return the columns, `scaled` by √w or not, and after them those that give the `Tally`.

    Its `ones` and its `root` are one column, except where analytic weights scale the root alone.
    """
    both = weights is not None and scaled and weights.kind != "frequency"
    out = np.empty((len(columns) + 1 + both, columns.shape[1]))
    out[: len(columns)], out[len(columns) :] = columns, 1.0
    if weights and scaled:
        out[: len(columns)] *= weights.root
        out[-1] = weights.root
    return out


def tally_of(extra: Matrix, w: Vector | None, intercept: int | None, nobs: int) -> Tally:
    """Return the tally from the columns that `with_ones` added, once they are compressed."""
    return Tally(extra[-1] if w is None else extra[-1] * np.sqrt(w), extra[0], intercept, nobs)


def new_weights(w: Vector | None, kind: str | None, count: int) -> Weights | None:
    """Return the compressed rows' weights. Rows that are already scaled have the weight 1."""
    return None if kind is None else Weights(np.ones(count) if w is None else w, kind)


def cell_means(data: Matrix, root: Vector, cells: Codes) -> Matrix:
    """Return each column's coefficient on `root` within each cell, shape (columns, cells)."""
    sums = np.zeros((cells.max() + 1, len(data)))
    cluster_sums(data, root, cells, sums)
    return np.asarray(sums.T / np.bincount(cells, root * root))


def compress(data: Matrix, clusters: Codes, cells: Codes | None) -> tuple[Matrix, Codes]:
    """Compress √w-scaled columns, the last of which is √w; `data` is overwritten.

    A cell keeps one row, its mean. What is left is orthogonal to every dummy, so it is pooled
    into a triangle for each cluster.
    """
    origins = members(clusters)
    if cells is None:
        rows, codes = triangles(data, clusters, len(origins))
        return rows, origins[codes]
    root, heads = data[-1].copy(), np.zeros((len(data), cells.max() + 1))
    # The second round removes what rounding left of the means.
    for _ in range(2):
        means = cell_means(data, root, cells)
        heads += means
        for column, mean in zip(data, means, strict=True):
            column -= root * mean[cells]
    heads *= np.sqrt(np.bincount(cells, root * root))
    rows, codes = triangles(data, clusters, len(origins))
    return np.hstack([heads, rows]), np.concatenate([members(cells), origins[codes]])


def _quadrature(data: Matrix, w: Vector, cells: Codes) -> tuple[Matrix, Vector, Codes]:
    order, starts = sort_rows(cells, int(cells.max()) + 1)
    sizes, width = np.diff(starts), 2 * len(data)
    short = np.flatnonzero(sizes[cells] <= width)
    parts = [(data[:, short], w[short], short)]
    for positions in by_size(starts, sizes > width):
        rows = order[positions]
        a, weights = data.T[rows], w[rows, None]
        frame, r = np.linalg.qr(np.concatenate([a, a * weights], axis=2))
        # The SVD of a root keeps the digits of small weights, which eigh would lose.
        _, roots, turn = np.linalg.svd(np.linalg.qr(frame * np.sqrt(weights), mode="r"))
        turned = (turn @ r[..., : len(data)]).reshape(-1, len(data))
        parts.append((turned.T, np.maximum(roots.ravel() ** 2, w.min()), rows[:, :width].ravel()))
    return _joined(parts)


def _joined(parts: list[tuple[Matrix, Vector, Codes]]) -> tuple[Matrix, Vector, Codes]:
    columns, weights, origins = zip(*parts, strict=True)
    return np.hstack(columns), np.concatenate(weights), np.concatenate(origins)


def compress_weighted(data: Matrix, w: Vector, cells: Codes) -> tuple[Matrix, Vector, Codes]:
    """Compress unscaled columns A and their weights, keeping A'A, A'WA and A'W²A in each cell.

    Sampling weights need all three. This is block Gauss quadrature: the new weights are the
    eigenvalues of W on the span of [A WA], and the new rows are A along its eigenvectors.
    """

    def part(span: tuple[int, int]) -> tuple[Matrix, Vector, Codes]:
        rows = slice(*span)
        columns, weights, origins = _quadrature(data[:, rows], w[rows], cells[rows])
        return columns, weights, origins + span[0]

    # A cell's share of a span should fit in cache, and still shrink a good deal.
    least = (int(cells.max()) + 1) * max(20_000 // len(data), 32 * len(data))
    spans = threads.spans(len(w), least, len(w))
    with threads.serial_blas():
        columns, weights, origins = _joined(threads.run(part, spans))
        if len(spans) == 1:
            return columns, weights, origins
        columns, weights, again = _quadrature(columns, weights, cells[origins])
    return columns, weights, origins[again]
