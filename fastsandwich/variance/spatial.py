"""Conley's variance: the scores of every two rows within a distance of each other are paired.

The places are sorted into bands of latitude as high as that distance, and within a band by
longitude. A place's later neighbours then lie in a few windows of its own band and the next.
"""

from typing import NamedTuple

import numpy as np

from fastsandwich import limits, threads
from fastsandwich.arrays import Codes, Matrix, Vector
from fastsandwich.estimation.solution import Solution
from fastsandwich.groups import Groups, ranks_of
from fastsandwich.kernels.spatial import Points, add_neighbours
from fastsandwich.variance.clusters.adjusted_rows import cluster_scores
from fastsandwich.variance.covariance import OwnDof
from fastsandwich.variance.options import Conley
from fastsandwich.variance.pairs import Meat, Paired, Pooled, paired
from fastsandwich.variance.table import SCALES, Counts, Estimator

_KM_IN_A_DEGREE = 111.0
# Bands are no lower than this many degrees, so that a key keeps the longitude to 1e-8.
_LOWEST_BAND = 1e-2
# ... and bands and windows are wider by this many, so that rounding loses no neighbour.
_MARGIN = 1e-6
# The keys of two bands lie this far apart, which no window spans.
_BAND_KEYS = 1024.0
# The candidate pairs of one task: a few hundredths of a second.
_TASK_PAIRS = 2_000_000


class Places(NamedTuple):
    """The distinct places, in degrees, and which each row is at."""

    rows: Groups
    latitude: Vector
    longitude: Vector  # from 0 up to 360


def _windows(bands: Vector, longitude: Vector, height: float, reach: float) -> tuple[Codes, Codes]:
    """Return where the later neighbours of each of the sorted places may start and stop."""
    polar = np.minimum(np.maximum(np.abs(bands), np.abs(bands + 2)) * height, 90.0)
    # No mean latitude in the two bands is nearer a pole than that.
    widths = np.minimum(reach / np.cos(np.radians(polar)) + _MARGIN, 360.0)
    keys = bands * _BAND_KEYS + longitude

    def place(offsets: Vector | float) -> Codes:
        return np.searchsorted(keys, bands * _BAND_KEYS + offsets)

    east, west = longitude + widths, longitude - widths
    own = np.arange(1, len(keys) + 1), place(east)
    above = place(_BAND_KEYS + np.maximum(west, 0.0)), place(_BAND_KEYS + east)
    windows = [own, above]
    if (west < 0).any() or (east > 360).any():
        # The longitudes go round.
        border = place(_BAND_KEYS - 1)
        windows += [
            (np.maximum(place(west + 360), own[1]), border),
            (border, np.minimum(place(_BAND_KEYS + east - 360), above[0])),
            (np.maximum(place(_BAND_KEYS + west + 360), above[1]), place(2 * _BAND_KEYS - 1)),
        ]
    starts, stops = map(np.array, zip(*windows, strict=True))
    return starts, np.maximum(stops, starts)


def _meat(solution: Solution, places: Places, reach: float) -> Matrix:
    height = max(reach + _MARGIN, _LOWEST_BAND)
    bands = np.floor(places.latitude / height)
    order = np.argsort(bands * _BAND_KEYS + places.longitude)
    latitude, longitude = places.latitude[order], places.longitude[order]
    halves = np.radians(latitude) / 2
    points = Points(latitude, longitude, np.cos(halves), np.sin(halves))
    starts, stops = _windows(bands[order], longitude, height, reach)
    in_order = Groups(ranks_of(order)[places.rows.codes], len(order))
    by_place = cluster_scores(solution.q, solution.residuals, in_order)
    scores = np.ascontiguousarray(by_place.T)

    pairs = np.cumsum((stops - starts).sum(axis=0) + 1)
    limits.OPERATIONS.check(
        float(pairs[-1]) * (10 + len(solution.q)),
        "Conley's variance with so many neighbours",
        "Use a smaller cutoff_km, or round the coordinates so that near rows share a place.",
    )
    cuts = np.searchsorted(pairs, np.arange(0, pairs[-1], _TASK_PAIRS))
    edges = np.unique([*cuts, len(order)]).tolist()

    def part(some: slice) -> Matrix:
        # Half of a place's own score, as the sum is added to its transpose.
        sums, windows = scores[some] / 2, (starts[:, some].copy(), stops[:, some].copy())
        add_neighbours(points, reach, some.start, *windows, scores, sums)
        return np.asarray(scores[some].T @ sums)

    with threads.serial_blas(scores.size * len(solution.q)):
        later = threads.total(part, list(map(slice, edges[:-1], edges[1:])), "blocks of places")
    return np.asarray(later + later.T)


def spatial_variance(solution: Solution, estimator: Estimator, places: Places) -> Paired:
    """Return the variance for the estimator's cutoff."""
    assert isinstance(estimator.options, Conley)
    cutoff = float(estimator.options.cutoff_km)
    meat = _meat(solution, places, cutoff / _KM_IN_A_DEGREE)
    scale = SCALES[estimator.scale](Counts(solution.nobs, solution.rank, 0, 0))
    settings = f"cutoff {cutoff:g} km, {places.rows.count:,} places"
    settings += f", scale factor {estimator.scale} = {scale:.6g}"
    dof, pooled = OwnDof(solution.df_resid, "n - k"), Pooled(places.rows, "place")
    return paired(solution, estimator, Meat(meat, settings), scale, dof, pooled)
