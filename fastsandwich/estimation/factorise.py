"""Overwrite a design with its orthonormal basis and residuals, dropping collinear columns."""

from typing import NamedTuple

import numpy as np

from fastsandwich import threads
from fastsandwich.arrays import Codes, Matrix, Vector
from fastsandwich.errors import FastSandwichError
from fastsandwich.kernels.factor import orthogonalise, triangularise

# The default share of its length that the earlier columns must leave of a column, as in `lm`.
COLLINEAR_TOL = 1e-7
# X R⁻¹ is orthonormal to about eps times the condition number; past this it is refined.
_REFINE_ABOVE = 300.0
# Lengths whose squares, and the products of their rounding errors, stay within a double's range.
_SHORTEST, _LONGEST = 1e-135, 1e150


class Factorisation(NamedTuple):
    """X = QR for the kept columns, and y = Qγ + û."""

    data: Matrix  # (k + 1, n): the columns of Q, then û
    kept: Codes
    loadings: Matrix  # R⁻¹: row j is l for coefficient j
    coef: Vector
    norms: Vector  # of the kept columns, then of y
    residual_norm: float
    ill_conditioned: bool


def row_spans(n: int, k: int) -> list[tuple[int, int]]:
    """Cut n rows of k columns into spans that are each worth a thread's while."""
    # Waking a thread costs as much as two million operations, and a row takes about k² + 8.
    worth_a_thread = 2_000_000 // (k * k + 8)
    # Joining the spans' triangles is like k more rows in each.
    return threads.spans(n, max(4 * k, worth_a_thread), 8)


def triangle(data: Matrix) -> Matrix:
    """Return the R of a QR factorisation of the columns held in `data`."""
    size, n = data.shape

    def part(span: tuple[int, int]) -> Matrix:
        r = np.zeros((size, size))
        triangularise(data, *span, r)
        return r

    r, *others = threads.run(part, row_spans(n, size), "blocks of rows")
    if others:
        triangularise(np.vstack(others).T.copy(), 0, size * len(others), r)
    return r


def _drop_collinear(r: Matrix, floors: Vector) -> tuple[Matrix, Codes]:
    """Drop, from left to right as `lm` does, each column that the kept ones nearly span."""
    kept = np.arange(len(r) - 1)
    while np.count_nonzero(short := np.abs(r.diagonal()[:-1]) <= floors[kept]):
        j = int(short.argmax())
        row = np.delete(r[j], j)[:, None]
        r, kept = np.delete(np.delete(r, j, axis=0), j, axis=1), np.delete(kept, j)
        triangularise(row, 0, 1, r)
    return r, kept


def _inverse(r: Matrix) -> Matrix:
    """Return the inverse of an upper triangle, by back substitution."""
    # `orthogonalise` substitutes forward, which is backward once the order is reversed.
    reversed_inverse = np.eye(len(r))
    orthogonalise(reversed_inverse, 0, len(r), r[::-1, ::-1].T.copy())
    return reversed_inverse[::-1, ::-1]


def divide(data: Matrix, r: Matrix) -> tuple[Matrix, Vector]:
    """Overwrite [X y] with [Q û], given its triangle; return R⁻¹ and the coefficients."""
    # The last entry is |û|, and with a 1 there û keeps its length.
    divisor = r.copy()
    divisor[-1, -1] = 1.0
    spans = row_spans(data.shape[1], len(r))
    threads.run(lambda span: orthogonalise(data, *span, divisor), spans, "blocks of rows")
    inverse = _inverse(divisor)
    return inverse[:-1, :-1].copy(), -inverse[:-1, -1]


def _check_range(data: Matrix, norms: Vector) -> None:
    for j, norm in enumerate(norms.tolist()):
        if not norm < _LONGEST or (norm <= _SHORTEST and data[j].any()):
            raise FastSandwichError(
                "A column is too large or too small to square (beyond about 1e-135 to 1e150). "
                "Rescale it."
            )


def factorise(data: Matrix, tol: float, norms: Vector | None) -> Factorisation:
    """Factorise [X y] in place. `norms` are the columns' lengths before any demeaning."""
    r = triangle(data)
    if norms is None:
        norms = np.hypot.reduce(r, axis=0)
    _check_range(data, norms)
    r, kept = _drop_collinear(r, tol * norms[:-1])
    if len(r) < len(data):
        sources = [*kept, len(data) - 1]
        for target, source in enumerate(sources):
            data[target] = data[source]
        data, norms = data[: len(r)], norms[sources]
    loadings, coef = divide(data, r)

    condition = np.abs(loadings * norms[:-1, None]).max(initial=0.0)
    nearly_perfect = norms[-1] > _REFINE_ABOVE * abs(r[-1, -1])
    ill_conditioned = bool(condition > _REFINE_ABOVE or nearly_perfect)
    return Factorisation(data, kept, loadings, coef, norms, abs(float(r[-1, -1])), ill_conditioned)


def refine(fit: Factorisation) -> Factorisation:
    """Factorise [Q û] again, in place, which makes it orthogonal to the last digit."""
    r = triangle(fit.data)
    correction, step = divide(fit.data, r)
    return fit._replace(
        loadings=fit.loadings @ correction,
        coef=fit.coef + fit.loadings @ step,
        residual_norm=abs(float(r[-1, -1])),
    )
