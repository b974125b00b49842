"""The forms of draws whose multipliers are not signs.

The multipliers are made a patch at a time, with a row for each cluster and a column for each draw,
and are used while they are in the nearest cache.
"""

import math

import numpy as np

from fastsandwich.arrays import Codes, Matrix, Vector
from fastsandwich.kernels import kernel
from fastsandwich.kernels.dense import on_cache_lines
from fastsandwich.kernels.lanes import LANES
from fastsandwich.kernels.random import Words, as_uniform, draw_stream, random_word, stream_word
from fastsandwich.kernels.tiles import TILE_ROWS, add_tile

# A patch of 16 kB. Its draws are a whole number of tiles, and of the compiler's widest loop steps.
PATCH_DRAWS = 32
_PATCH_CLUSTERS = 64
# The most points that a discrete law may have.
MOST_POINTS = 6


@kernel
def _fill_discrete(streams: Words, places: Codes, points: Vector, cuts: Words, v: Matrix) -> None:
    """Fill a patch with points[i] for the random words up to cuts[i]."""
    # With a fixed number of points, held apart from their array, the loop over draws vectorises.
    p0, p1, p2, p3, p4, p5 = points
    c0, c1, c2, c3, c4 = cuts
    for s in range(len(places)):
        word = 2 * places[s]
        for d in range(len(streams)):
            u = stream_word(streams[d], word)
            point = p1 if u > c0 else p0
            point = p2 if u > c1 else point
            point = p3 if u > c2 else point
            point = p4 if u > c3 else point
            v[s, d] = p5 if u > c4 else point


@kernel
def _fill_normal(streams: Words, places: Codes, v: Matrix) -> None:
    """Fill a patch with standard normal numbers, by Box and Muller's transform."""
    for s in range(len(places)):
        for d in range(len(streams)):
            u = as_uniform(stream_word(streams[d], 2 * places[s]))
            angle = 2 * math.pi * as_uniform(stream_word(streams[d], 2 * places[s] + 1))
            v[s, d] = math.sqrt(-2 * math.log(u)) * math.cos(angle)


@kernel
def _add_squares(v: Matrix, weights: Vector, totals: Vector) -> None:
    """Add Σ weights[s] · v[s, d]² to totals[d]."""
    # The loop over the draws is short, so four clusters share its cost.
    in_fours = len(v) - len(v) % 4
    for s in range(0, in_fours, 4):
        w0, w1, w2, w3 = weights[s], weights[s + 1], weights[s + 2], weights[s + 3]
        for d in range(len(totals)):
            pair = w0 * v[s, d] ** 2 + w1 * v[s + 1, d] ** 2
            totals[d] += pair + w2 * v[s + 2, d] ** 2 + w3 * v[s + 3, d] ** 2
    for s in range(in_fours, len(v)):
        weight = weights[s]
        for d in range(len(totals)):
            totals[d] += weight * v[s, d] ** 2


@kernel
def fill_multipliers(
    places: Codes, key: int, first: int, points: Vector, cuts: Words, v: Matrix
) -> None:
    """Fill a column of `v` for each draw from `first` on, as `multiplier_forms` draws them."""
    streams = np.empty(v.shape[1], np.uint64)
    for d in range(len(streams)):
        streams[d] = draw_stream(key, first + d)
    if len(points):
        _fill_discrete(streams, places, points, cuts, v)
    else:
        _fill_normal(streams, places, v)


@kernel
def fill_signs(places: Codes, key: int, first: int, enumerated: bool, v: Matrix) -> None:
    """Fill it with signs, as `wild.rademacher_forms` draws them."""
    for s in range(len(places)):
        word, bit = places[s] // 64, np.uint64(places[s] % 64)
        for d in range(v.shape[1]):
            signs = np.uint64(first + d) if enumerated else random_word(key, first + d, word)
            v[s, d] = -1.0 if (signs >> bit) & np.uint64(1) else 1.0


@kernel
def multiplier_forms(
    linear: Matrix,
    squares: Matrix,
    places: Codes,
    key: int,
    first: int,
    points: Vector,
    cuts: Words,
    supplied: Matrix,
    x: Matrix,
    covariances: Matrix,
) -> None:
    """For each draw, set a row of `x` to v'linear; add (v²)'squares to a column of `covariances`.

    If `supplied` has rows, each is a draw's v. Otherwise the draws are numbered from `first`, and
    v_s is their multiplier number places[s]: one of MOST_POINTS `points`, or with no points a
    standard normal. `x` is padded to whole tiles both ways.
    """
    n_draws = covariances.shape[1]
    patch = on_cache_lines(_PATCH_CLUSTERS * PATCH_DRAWS).reshape(_PATCH_CLUSTERS, PATCH_DRAWS)
    # The last tile reads past the last draw.
    patch.fill(0.0)
    streams = np.empty(PATCH_DRAWS, np.uint64)
    for start in range(0, len(places), _PATCH_CLUSTERS):
        stop = min(start + _PATCH_CLUSTERS, len(places))
        v, forms, columns = patch[: stop - start], linear[start:stop], places[start:stop]
        for draw in range(0, n_draws, PATCH_DRAWS):
            count = min(PATCH_DRAWS, n_draws - draw)
            for d in range(count):
                streams[d] = draw_stream(key, first + draw + d)
            if len(supplied):
                for d in range(count):
                    for s in range(len(v)):
                        v[s, d] = supplied[draw + d, start + s]
            elif len(points):
                _fill_discrete(streams[:count], columns, points, cuts, v)
            else:
                _fill_normal(streams[:count], columns, v)
            rows = x[draw : draw + PATCH_DRAWS]
            if not start:
                rows.fill(0.0)
            for column in range(0, x.shape[1], LANES):
                for row in range(0, count, TILE_ROWS):
                    add_tile(rows, row, column, v, forms)
            for entry in range(len(covariances)):
                _add_squares(v, squares[start:stop, entry], covariances[entry, draw : draw + count])
