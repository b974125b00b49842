"""The wild bootstrap's draw loop. A draw is a few linear forms in its multipliers v.

A draw's curve is its t* as a function of the observed t = (estimate − null) / se:
t*(t) = (n0 + n1 t) / √(v0 + v1 t + v2 t²). An array of curves has these five rows.
"""

import math

import numpy as np

from fastsandwich.arrays import Codes, Mask, Matrix, Vector
from fastsandwich.kernels import kernel
from fastsandwich.kernels.dense import on_cache_lines
from fastsandwich.kernels.lanes import LANES, sum_lanes
from fastsandwich.kernels.random import random_word

# A difference of squares is zero below this share of the squares: some hundreds of roundings.
_CANCELLED = 1e-13
# A sum of products is zero below this share of its factors' lengths. It leaves room for a basis
# that has lost four digits to collinear columns.
_ROUNDED = 1e-12


@kernel
def _tabulate_signs(forms: Matrix, places: Codes, tables: Vector) -> np.uint64:
    """Tabulate the signed sums of the forms for each byte of one word; return the bits in use.

    Only the rows that those bits can pick are filled.
    """
    width = forms.shape[1]
    size, flips, mask = 256 * width, np.empty(width), np.uint64(0)
    for byte in range(8):
        for j in range(width):
            tables[byte * size + j] = 0.0
    for s in range(len(places)):
        for j in range(width):
            tables[places[s] % 64 // 8 * size + j] += forms[s, j]
    for s in range(len(places)):
        for j in range(width):
            flips[j] = -2.0 * forms[s, j]
        byte, bit = places[s] % 64 // 8, 1 << places[s] % 8
        earlier = np.int64(mask >> np.uint64(8 * byte))
        for pattern in range(bit):
            if pattern & earlier == pattern:
                low = byte * size + pattern * width
                for j in range(0, width, LANES):
                    sum_lanes(tables, low + bit * width + j, flips, j, tables, (low + j,))
        mask |= np.uint64(1) << np.uint64(places[s] % 64)
    return mask


@kernel
def rademacher_forms(
    forms: Matrix, places: Codes, key: int, first: int, enumerated: bool, x: Matrix
) -> None:
    """Set a row of `x` to v'forms for each draw from `first` on.

    v_s is −1 where the draw's bit places[s] is set, and the places ascend. The signed sums of 8
    clusters are tabulated, so a random byte is one vector addition. The rows of `forms` and `x`
    are a whole number of lanes wide.
    """
    n_clusters, width = forms.shape
    size = 256 * width
    tables, zeros = on_cache_lines(8 * size), np.zeros(LANES)
    signs = np.empty(len(x), np.int64)
    stop = 0
    while stop < n_clusters:
        start, word = stop, places[stop] // 64
        while stop < n_clusters and places[stop] // 64 == word:
            stop += 1
        mask = _tabulate_signs(forms[start:stop], places[start:stop], tables)
        # In a loop of their own the random words vectorise.
        for d in range(len(x)):
            bits = np.uint64(first + d) if enumerated else random_word(key, first + d, word)
            signs[d] = np.int64(bits & mask)
        for d in range(len(x)):
            w = signs[d]
            b0, b1 = (w & 255) * width, (w >> 8 & 255) * width + size
            b2, b3 = (w >> 16 & 255) * width + 2 * size, (w >> 24 & 255) * width + 3 * size
            b4, b5 = (w >> 32 & 255) * width + 4 * size, (w >> 40 & 255) * width + 5 * size
            b6, b7 = (w >> 48 & 255) * width + 6 * size, (w >> 56 & 255) * width + 7 * size
            for j in range(0, width, LANES):
                rows = (b0 + j, b1 + j, b2 + j, b3 + j, b4 + j, b5 + j, b6 + j, b7 + j)
                if start:
                    sum_lanes(x, d * width + j, x, d * width + j, tables, rows)
                else:
                    sum_lanes(x, d * width + j, zeros, 0, tables, rows)


@kernel
def add_products(x: Matrix, products: Codes, factors: Vector, out: Matrix) -> None:
    """Add dot products of stretches of each draw's row of `x` to its column of `out`.

    A row of `products` holds the row of `out`, the starts of the two stretches, and their length.
    """
    for p in range(len(products)):
        entry, length, factor = products[p, 0], products[p, 3], factors[p]
        # Unsigned indices spare the inner loop the test for a negative one.
        first, second = np.uint64(products[p, 1]), np.uint64(products[p, 2])
        for d in range(x.shape[0]):
            total = 0.0
            for j in range(length):
                total += x[d, first + np.uint64(j)] * x[d, second + np.uint64(j)]
            out[entry, d] += factor * total


@kernel
def rounding_floors(b: Matrix, z: Matrix, c: Vector, direct: Mask) -> tuple[float, float]:
    """Return the squared numerator and the variance that rounding alone could give a series.

    The letters are those of `wild.sums`, for a loading of length one. A score is a sum of the
    b_s'z_t of the other clusters t, each rounded relative to |b_s||z_t|. The clusters that are not
    `direct` add the rounding of their expansion, which is relative to Σ c_s².
    """
    all_b = all_z = own_products = expanded = 0.0
    for s in range(len(c)):
        b_squares = z_squares = 0.0
        for j in range(b.shape[1]):
            b_squares += b[s, j] ** 2
            z_squares += z[s, j] ** 2
        all_b += b_squares
        all_z += z_squares
        own_products += b_squares * z_squares
        expanded += 0.0 if direct[s] else c[s] ** 2
    products = max(all_b * all_z - own_products, 0.0)
    return _ROUNDED**2 * all_z, _ROUNDED**2 * products + _CANCELLED * expanded


@kernel
def fill_curves(
    x: Matrix, covariances: Matrix, numerator_floors: Vector, variance_floors: Vector, out: Matrix
) -> None:
    """Fill each draw's curve from its one or two series: the constant, and the multiple of t.

    A variance under its floor becomes zero, and so does a squared numerator under its own then.
    """
    sloped = len(variance_floors) == 2
    for d in range(len(x)):
        n0, v0 = x[d, 0], covariances[0, d]
        n1 = v1 = v2 = 0.0
        if sloped:
            n1, v1, v2 = x[d, 1], 2 * covariances[1, d], covariances[2, d]
            if v2 <= variance_floors[1]:
                v1 = v2 = 0.0
                if n1 * n1 <= numerator_floors[1]:
                    n1 = 0.0
        if v0 <= variance_floors[0]:
            v0 = v1 = 0.0
            if n0 * n0 <= numerator_floors[0]:
                n0 = 0.0
        if n0 == 0.0 and n1 == 0.0:
            # With a positive variance, every comparison reads 0/0 as t* = 0.
            v0, v1, v2 = 1.0, 0.0, 0.0
        out[0, d], out[1, d], out[2, d], out[3, d], out[4, d] = n0, n1, v0, v1, v2


@kernel
def fill_t_stars(curves: Matrix, t: float, out: Vector) -> None:
    """Set each draw's t*(t): ±inf for a variance of zero, and 0 if the numerator is zero too."""
    for d in range(len(out)):
        constant, slope = curves[0, d], curves[1, d] * t
        squares = curves[2, d] + curves[4, d] * t * t
        numerator, variance = constant + slope, squares + curves[3, d] * t
        if variance > _CANCELLED * squares:
            out[d] = numerator / math.sqrt(variance)
        elif numerator**2 <= _CANCELLED * (constant**2 + slope**2):
            out[d] = 0.0
        else:
            out[d] = numerator * math.inf


@kernel
def fill_f_stars(
    x: Matrix, covariances: Matrix, numerator_floors: Vector, variance_floors: Vector, out: Vector
) -> None:
    """Set each draw's F* = N'V⁻¹N / q, by taking each series net of the earlier ones.

    `covariances` holds the lower triangles of V, row by row. A series with no variance left makes
    F* infinite, unless it has no numerator left either.
    """
    q = len(variance_floors)
    v, numerators = np.empty((q, q)), np.empty(q)
    numerator_floor, variance_floor = np.empty(q), np.empty(q)
    for d in range(len(out)):
        for i in range(q):
            for j in range(i + 1):
                v[j, i] = covariances[i * (i + 1) // 2 + j, d]
            numerators[i] = x[d, i]
            numerator_floor[i] = numerator_floors[i] + _CANCELLED * numerators[i] ** 2
            variance_floor[i] = variance_floors[i] + _CANCELLED * v[i, i]
        total = 0.0
        for i in range(q):
            if v[i, i] <= variance_floor[i]:
                if numerators[i] ** 2 > numerator_floor[i]:
                    total = math.inf
                continue
            total += numerators[i] ** 2 / v[i, i]
            for j in range(i + 1, q):
                slope = v[i, j] / v[i, i]
                numerators[j] -= slope * numerators[i]
                numerator_floor[j] += slope**2 * numerator_floor[i]
                variance_floor[j] += slope**2 * variance_floor[i]
                for later in range(j, q):
                    v[j, later] -= slope * v[i, later]
        out[d] = total / q
