"""Small matrices of one shape, worked on side by side. The last axis runs over the matrices.

A loop along one such matrix is too short to vectorise, and costs more to enter than to run.
"""

import math
from typing import Any

import numpy as np

from fastsandwich.arrays import Mask, Matrix, Vector
from fastsandwich.kernels import before_compiling, kernel

# The matrices in a stack: one cache line of each entry.
STACK = 8
# Below this norm of Δ, 26 terms of the binomial series reach rounding error.
SERIES_NORM = 0.25
# Six sums from five loads. With four lanes to a register, a larger tile would not fit in sixteen.
_TILE_ROWS, _TILE_COLUMNS = 2, 3
# Newton's steps start with no eigenvalue above this. They converge below 2.
_LARGEST_EIGENVALUE = 1.5
# A step multiplies an eigenvalue near zero by at most this.
_GROWTH = 2.25
# These reach eigenvalues down to about 0.001, which costs three digits at most.
_MOST_STEPS = 8


def set_product(left: Matrix, transposed: bool, right: Matrix, out: Matrix) -> None:
    """Set each matrix of `out` to left · right, or if `transposed` to left' · right.

    The arrays are contiguous floats. This body serves interpreted kernels; compiled ones get the
    instructions below, which check no bounds.
    """
    out[:] = np.einsum("cis,cjs->ijs" if transposed else "ics,cjs->ijs", left, right)


@before_compiling
def _register_set_product() -> None:
    from llvmlite import ir
    from numba import types
    from numba.core import cgutils
    from numba.extending import lower_builtin, type_callable

    @type_callable(set_product)
    def signature_of(context: Any) -> Any:
        def typer(left: Any, transposed: Any, right: Any, out: Any) -> Any:
            if any(array.layout != "C" for array in (left, right, out)):
                return None
            return types.void(left, types.boolean, right, out)

        return typer

    @lower_builtin(set_product, types.Array, types.boolean, types.Array, types.Array)
    def instructions(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right, out = (
            context.make_array(signature.args[i])(context, builder, arguments[i]) for i in (0, 2, 3)
        )
        lanes, number = ir.VectorType(ir.DoubleType(), STACK), ir.IntType(64)
        n_rows, n_columns = (builder.extract_value(out.shape, axis) for axis in (0, 1))
        n_terms, left_width = (
            builder.extract_value(right.shape, 0),
            builder.extract_value(left.shape, 1),
        )
        row_step = builder.select(arguments[1], number(1), left_width)
        term_step = builder.select(arguments[1], left_width, number(1))

        def entry(array: Any, i: Any, step: Any, offset: Any) -> Any:
            first = builder.bitcast(array.data, lanes.as_pointer())
            return builder.gep(first, [builder.add(builder.mul(i, step), offset)])

        def tile_from(first: Any, length: int, stop: Any) -> list[Any]:
            """Return a tile's rows or columns. At the edge it repeats the first."""
            wanted = [builder.add(first, number(i)) for i in range(length)]
            return [builder.select(builder.icmp_signed("<", i, stop), i, first) for i in wanted]

        def set_tile(rows: list[Any], columns: list[Any]) -> None:
            zeros = ir.Constant(lanes, [0.0] * STACK)
            sums = [[cgutils.alloca_once_value(builder, zeros) for _ in columns] for _ in rows]
            with cgutils.for_range(builder, n_terms) as term:
                factors = [
                    builder.load(entry(right, term.index, n_columns, j), align=8) for j in columns
                ]
                for i, totals in zip(rows, sums, strict=True):
                    place = entry(left, term.index, term_step, builder.mul(i, row_step))
                    weight = builder.load(place, align=8)
                    for factor, total in zip(factors, totals, strict=True):
                        product = builder.fmul(weight, factor, flags=["contract"])
                        added = builder.fadd(builder.load(total), product, flags=["contract"])
                        builder.store(added, total)
            for i, totals in zip(rows, sums, strict=True):
                for j, total in zip(columns, totals, strict=True):
                    builder.store(builder.load(total), entry(out, i, n_columns, j), align=8)

        def in_steps(stop: Any, step: int) -> Any:
            return cgutils.for_range_slice(builder, number(0), stop, number(step))

        with in_steps(n_rows, _TILE_ROWS) as (i, _), in_steps(n_columns, _TILE_COLUMNS) as (j, _):
            set_tile(tile_from(i, _TILE_ROWS, n_rows), tile_from(j, _TILE_COLUMNS, n_columns))
        return context.get_dummy_value()


@kernel
def product(left: Matrix, right: Matrix, transposed: bool | np.bool_) -> Matrix:
    """Return the stack of left · right, or if `transposed` of left' · right."""
    out = np.empty((left.shape[1] if transposed else left.shape[0], right.shape[1], STACK))
    set_product(left, bool(transposed), right, out)
    return out


@kernel
def mix(out: Matrix, keep: float, other: Matrix, weight: float) -> None:
    """Set `out` to keep · out + weight · other."""
    for i in range(out.size):
        out.flat[i] = keep * out.flat[i] + weight * other.flat[i]


@kernel
def _squared_norms(stack: Matrix) -> Vector:
    entries = stack.reshape(-1, 1, STACK)
    return product(entries, entries, np.True_)[0, 0]


@kernel
def _rescale(deficit: Matrix, squares: Vector, power: float, vectors: Matrix) -> None:
    """Shrink each I − Δ until Newton's steps converge, and make up for that in the vectors."""
    for lane in range(STACK):
        scale = min(1.0, _LARGEST_EIGENVALUE / (1 + math.sqrt(squares[lane])))
        for i in range(len(deficit)):
            for j in range(len(deficit)):
                deficit[i, j, lane] *= scale
            deficit[i, i, lane] += 1 - scale
        factor = scale**power
        for c in range(len(vectors)):
            for j in range(len(deficit)):
                vectors[c, j, lane] *= factor


@kernel
def _newton_step(deficit: Matrix, power: float, vectors: Matrix) -> Matrix:
    """Multiply the vectors by I + power · Δ, and return the smaller Δ that is left to undo."""
    mix(vectors, 1.0, product(vectors, deficit, np.False_), power)
    squared = product(deficit, deficit, np.False_)
    if power == 0.5:
        mix(squared, 0.75, product(squared, deficit, np.False_), 0.25)
    return squared


@kernel
def _apply_series(deficit: Matrix, squares: Vector, power: float, vectors: Matrix) -> None:
    """Overwrite each row y of the vectors with y (I − Δ)^(−power), by the binomial series.

    `squares` has each Δ's squared norm. Where that is too large, the vectors are spoilt.
    """
    largest = 1e-300
    for lane in range(STACK):
        if squares[lane] <= SERIES_NORM**2:
            largest = max(largest, squares[lane])
    # With no power the series is its first term, and all that was asked is whether Δ is small.
    degree = int(2 * math.log(1e-16) / math.log(largest)) if power else 0
    total = vectors
    # Horner's rule.
    for term in range(degree, 0, -1):
        total = product(total, deficit, np.False_)
        mix(total, (power + term - 1) / term, vectors, 1.0)
    mix(vectors, 0.0, total, 1.0)


@kernel
def apply_power(deficit: Matrix, power: float, vectors: Matrix) -> Vector:
    """Overwrite each row y with y (I − Δ)^(−power), for a symmetric Δ and a power of 0, ½ or 1.

    Returns a lower bound on each I − Δ's eigenvalues. Where that is zero, the vectors are spoilt.
    An eigenvalue ends within SERIES_NORM of 1, and no step raises it more than _GROWTH-fold, which
    gives the bound. Δ is overwritten.
    """
    squares, bounds = _squared_norms(deficit), np.empty(STACK)
    bounds.fill(1 - SERIES_NORM)
    for step in range(_MOST_STEPS):
        any_far = False
        for lane in range(STACK):
            if squares[lane] > SERIES_NORM**2:
                any_far = True
                bounds[lane] /= _GROWTH
        if not any_far:
            break
        if step == 0:
            _rescale(deficit, squares, power, vectors)
        deficit = _newton_step(deficit, power, vectors)
        squares = _squared_norms(deficit)
    _apply_series(deficit, squares, power, vectors)
    for lane in range(STACK):
        if not squares[lane] <= SERIES_NORM**2:
            bounds[lane] = 0.0
    return bounds


@kernel
def apply_series_each(deficits: Matrix, power: float, vectors: Matrix, done: Mask) -> None:
    """Overwrite each row y of vectors[s] with (I − Δ_s)^(−power) y, or leave s not `done`."""
    count, size = vectors.shape[1:]
    deficit, stacked = np.empty((size, size, STACK)), np.empty((count, size, STACK))
    for first in range(0, len(deficits), STACK):
        for lane in range(STACK):
            # The last stack is filled up with the last matrix.
            s = min(first + lane, len(deficits) - 1)
            for j in range(size):
                for i in range(size):
                    deficit[i, j, lane] = deficits[s, j, i]
                for c in range(count):
                    stacked[c, j, lane] = vectors[s, c, j]
        squares = _squared_norms(deficit)
        _apply_series(deficit, squares, power, stacked)
        for lane in range(min(STACK, len(deficits) - first)):
            done[first + lane] = squares[lane] <= SERIES_NORM**2
            for c in range(count if done[first + lane] else 0):
                for j in range(size):
                    vectors[first + lane, c, j] = stacked[c, j, lane]
