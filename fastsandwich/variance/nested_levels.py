"""CR2's block for sampling weights and many absorbed levels nested in one cluster.

Off the levels' own null directions the block is I + DD' − UṼ' − ṼU' + USU'. Here D has one
column for each level, and U = W^(−½)Q_s and Ṽ have k. Along D's unit columns the first two terms
are a diagonal c. Every function of the block is made of resolvents 1/(c + t), which polynomials in
log c reach to rounding error, so a frame of those polynomials can stand for all the levels.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastsandwich.arrays import Codes, Matrix, Vector


class Reduced(NamedTuple):
    """The block, U and W^(½)Q_s in a small frame, and the way back to the rows."""

    block: Matrix
    u: Matrix
    right: Matrix
    restore: Callable[[Matrix], Matrix]


def _polynomial_frame(c: Vector, along: Matrix) -> Matrix:
    """Return an orthonormal frame that holds p(log c) · along, for p of a sufficient degree."""
    logs = np.log(c)
    spread = max(float(logs.max()), 1e-12)
    # A resolvent has no pole within π of the real axis of log c, which sets the rate.
    degree = math.ceil(math.log(1e15 * c.max()) / math.asinh(2 * math.pi / spread))
    if (degree + 1) * along.shape[1] >= len(c):
        return np.eye(len(c))
    basis = np.polynomial.chebyshev.chebvander(2 * logs / spread - 1, degree)
    return np.asarray(np.linalg.qr((basis[:, :, None] * along[:, None]).reshape(len(c), -1))[0])


def reduce_block(q: Matrix, f: Vector, levels: Codes, w: Vector, moments: Matrix) -> Reduced:
    """Reduce one cluster, given its rows of Q and of the unit dummies, and S = Q'WQ."""

    def by_level(weights: Vector, columns: Matrix) -> Matrix:
        return np.column_stack([np.bincount(levels, weights * column) for column in columns.T])

    root = np.sqrt(w)
    null, dual, v = f * root, f / root, q * root[:, None]
    size, shared = np.bincount(levels, null**2), by_level(null, v)
    d = dual - null / size[levels]
    length = np.bincount(levels, d**2)
    d /= np.sqrt(np.where(length > 0, length, 1.0))[levels]
    tilde = v - dual[:, None] * shared[levels]
    right = v - null[:, None] * (shared / size[:, None])[levels]

    x = np.hstack([q / root[:, None], tilde, right])
    along, c = by_level(d, x), np.asarray(1 + size * length, dtype=float)
    rest, top = np.linalg.qr(x - d[:, None] * along[levels])
    frame = _polynomial_frame(c, along)
    u, tilde, right = np.split(np.vstack([top, frame.T @ along]), 3, axis=1)
    block = np.eye(len(u))
    block[len(top) :, len(top) :] = frame.T * c @ frame
    block += u @ moments @ u.T - u @ tilde.T - tilde @ u.T

    def restore(small: Matrix) -> Matrix:
        rows = rest @ small[: len(top)] + d[:, None] * (frame @ small[len(top) :])[levels]
        return np.asarray(rows / root[:, None])

    return Reduced(block, u, right, restore)
