"""Variances under serial correlation: Newey-West, Driscoll-Kraay and the equal-weighted cosine.

Each lays the scores on a line with a place for every period, and zeros where there is no row.
"""

import math
from typing import NamedTuple

import numpy as np

from fastsandwich import limits, threads
from fastsandwich.arrays import Codes, Matrix, Vector
from fastsandwich.errors import FastSandwichError
from fastsandwich.estimation.factorise import row_spans
from fastsandwich.estimation.solution import Solution
from fastsandwich.groups import Groups
from fastsandwich.kernels.serial import add_window_grams
from fastsandwich.variance.bandwidths import andrews_bandwidth, newey_west_lags, prewhitened
from fastsandwich.variance.clusters.adjusted_rows import cluster_scores
from fastsandwich.variance.covariance import OwnDof
from fastsandwich.variance.options import EWC, DriscollKraay, NeweyWest
from fastsandwich.variance.pairs import Meat, Paired, Pooled, paired
from fastsandwich.variance.table import Estimator

# As in sandwich, the quadratic spectral kernel ends with its last weight above this.
_LEAST_WEIGHT = 1e-7


class Calendar(NamedTuple):
    """When each row is, and in a panel whose it is."""

    times: Groups  # of the rows, by the periods that have any
    places: Codes  # of those periods, in steps from the first
    units: Codes | None

    @property
    def span(self) -> int:
        """The periods from the first to the last."""
        return int(self.places[-1]) + 1

    @property
    def n_periods(self) -> int:
        """T, the periods that have a row."""
        return self.times.count

    @property
    def periods(self) -> Codes:
        """Each row's place."""
        return self.times.codes if self.span == self.n_periods else self.places[self.times.codes]

    @property
    def pooled(self) -> Pooled:
        """The rows by period."""
        return Pooled(self.times, "period")

    def gaps_note(self, estimator: Estimator) -> str | None:
        """Return the warning of so many periods without a row that the result may mislead."""
        note = (
            f"Only {self.n_periods:,} of the {self.span:,} periods from the first to the last have "
            "a row, and distance is in periods."
        )
        # Months coded as 202401 fill an eighth of their span.
        if self.span > 2 * self.n_periods:
            return f"{note} If time is a code such as 202401, make it a date or a count."
        # A gap of a fifth of the span costs about as large a share of the dof.
        if isinstance(estimator.options, EWC) and self.span > 1.25 * self.n_periods:
            return f"{note} EWC's dof are then too many. To close the gaps, use the time's rank."
        return None


def make_calendar(times: Codes, distances: Codes, units: Codes | None) -> Calendar:
    """Return the calendar of rows, given the position of each among some rising distances."""
    return Calendar(Groups(times, len(distances)), distances - distances[0], units)


def _check_line(length: float, solution: Solution) -> None:
    """Raise if the periods without a row would make the scores too large to hold."""
    k, n = solution.q.shape
    limits.WORKING_NUMBERS.check(
        # A transform holds some four copies.
        4.0 * (length - n) * k,
        "The scores of the periods without a row",
        "If time is a code such as 20240131, make it a date or a count of periods.",
    )


def _line(solution: Solution, places: Codes) -> Matrix:
    length = int(places.max()) + 1
    _check_line(length, solution)
    return cluster_scores(solution.q, solution.residuals, Groups(places, length))


def _places_by_unit(calendar: Calendar, reach: int) -> Codes:
    """Lay the units end to end. Rows more than `reach` apart need be no further than that."""
    assert calendar.units is not None
    keys = calendar.units * (calendar.span + reach) + calendar.periods
    order = np.argsort(keys, kind="stable")
    places = np.zeros_like(keys)
    places[order[1:]] = np.cumsum(np.minimum(np.diff(keys[order]), reach + 1))
    return places


def _bartlett_meat(line: Matrix, lags: int) -> Matrix:
    k, width = len(line), lags + 1

    def part(span: tuple[int, int]) -> Matrix:
        gram = np.zeros((k, k))
        add_window_grams(line, width, *span, gram)
        return gram

    windows = row_spans(line.shape[1] + lags, k)
    return np.asarray(threads.total(part, windows, "blocks of periods") / width)


def _quadratic_spectral(bandwidth: float, span: int) -> Vector:
    """Return κ(d/b) = 3 (sin x/x − cos x)/x² at x = 6πd/5b, for the distances d from 0 up."""
    from scipy.special import spherical_jn

    # |κ| is at most about 3/x², so no weight further out than this is above the least.
    reach = 1.01 * math.sqrt(3 / _LEAST_WEIGHT) * bandwidth / (1.2 * math.pi)
    x = 1.2 * math.pi * np.arange(1, min(span, math.ceil(reach) + 1)) / bandwidth
    weights = np.append(1.0, 3 * spherical_jn(1, x) / x)
    return weights[: np.flatnonzero(np.abs(weights) > _LEAST_WEIGHT)[-1] + 1]


def _spectral_meat(line: Matrix, weights: Vector) -> Matrix:
    """Return Σ weights[|t − r|] s_t s_r', by transforms of overlapping stretches of the line."""
    from scipy import fft

    k, reach = len(line), len(weights) - 1
    # A stretch this much longer than the weights wastes little on its ends, and stays in cache.
    size = fft.next_fast_len(min(line.shape[1], max(6 * reach, 4096)) + 2 * reach, real=True)
    length = size - 2 * reach
    circle = np.zeros(size)
    circle[: reach + 1], circle[size - reach :] = weights, weights[:0:-1]
    gains = fft.rfft(circle).real

    def part(first: int) -> Matrix:
        start, own = max(first - reach, 0), line[:, first : first + length]
        transform = fft.rfft(line[:, start : first + length + reach], size)
        smoothed = fft.irfft(transform * gains, size)[:, first - start :]
        return np.asarray(own @ smoothed[:, : own.shape[1]].T)

    with threads.serial_blas(line.size * k):
        return np.asarray(threads.total(part, range(0, line.shape[1], length), "blocks of periods"))


def _kernel_meat(line: Matrix, kernel: str, bandwidth: float, span: int) -> Meat:
    if kernel == "qs":
        matrix = _spectral_meat(line, _quadratic_spectral(bandwidth, span))
        return Meat(matrix, f"quadratic spectral kernel, bandwidth {bandwidth:.6g}")
    lags = round(bandwidth) - 1
    return Meat(_bartlett_meat(line, lags), f"Bartlett kernel, {lags:,} lag{'s' * (lags != 1)}")


def _given_bandwidth(lags: float | None, calendar: Calendar) -> float:
    """Return lags + 1, by default for ⌊T^¼⌋ lags."""
    if lags is None:
        return math.isqrt(math.isqrt(calendar.n_periods)) + 1
    if lags >= calendar.span:
        raise FastSandwichError(
            f"lags={lags:g} reaches beyond the series, which spans {calendar.span:,} periods. Use "
            "fewer, or lags=None."
        )
    return lags + 1


def _one_series(solution: Solution, calendar: Calendar, options: NeweyWest) -> Meat:
    line, recolour = _line(solution, calendar.periods), None
    bandwidth = _given_bandwidth(options.lags, calendar)
    with threads.serial_blas(line.size * len(line)):
        if options.prewhite and solution.rss:
            line, recolour = prewhitened(line)
        if options.lags is None and options.kernel == "qs":
            bandwidth = andrews_bandwidth(solution, line)
        elif options.lags is None:
            bandwidth = newey_west_lags(solution, line, recolour is not None) + 1
    matrix, settings = _kernel_meat(line, options.kernel, bandwidth, line.shape[1])
    if options.lags is None:
        settings += " (automatic)"
    if recolour is None:
        return Meat(matrix, settings)
    return Meat(recolour @ matrix @ recolour.T, f"{settings}, prewhitened")


def _within_units(solution: Solution, calendar: Calendar, options: NeweyWest) -> Meat:
    if options.prewhite:
        raise FastSandwichError("Prewhitening is for one series. In a panel use prewhite=False.")
    bandwidth = _given_bandwidth(options.lags, calendar)
    reach = round(bandwidth) - 1
    if options.kernel == "qs":
        reach = len(_quadratic_spectral(bandwidth, calendar.span)) - 1
    line = _line(solution, _places_by_unit(calendar, reach))
    matrix, settings = _kernel_meat(line, options.kernel, bandwidth, calendar.span)
    return Meat(matrix, f"within units, {settings}")


def _cosine_terms(terms: int | None, calendar: Calendar) -> int:
    periods = calendar.n_periods
    if terms is None:
        # ⌊0.4 T^⅔⌋ in whole numbers, as the power can round down: 125 ν³ ≤ 8 T².
        nearest = round(0.4 * periods ** (2 / 3))
        terms = nearest if 125 * nearest**3 <= 8 * periods**2 else nearest - 1
    if not 0 < terms < periods:
        raise FastSandwichError(
            f"EWC takes from 1 to T - 1 terms, and {periods:,} periods give {terms:,}. Use a "
            "longer series, or another number as in fs.EWC(1)."
        )
    return int(terms)


def _cosine(solution: Solution, estimator: Estimator, calendar: Calendar, options: EWC) -> Paired:
    from scipy import fft

    terms, line = _cosine_terms(options.terms, calendar), _line(solution, calendar.periods)

    def of_scores(scores: Vector) -> Vector:
        return np.array(fft.dct(scores, norm="ortho")[1 : terms + 1])

    cosines = np.array(threads.run(of_scores, list(line)))
    meat = np.einsum("it,jt->ij", cosines, cosines) * (calendar.span / terms)
    dof = OwnDof(terms, "the cosine terms", wishart=True)
    settings = f"{terms:,} cosine terms"
    return paired(solution, estimator, Meat(meat, settings), 1.0, dof, calendar.pooled)


def _scale(adjust: bool | str, solution: Solution, calendar: Calendar) -> tuple[float, str]:
    n, periods = solution.nobs, calendar.n_periods
    if isinstance(adjust, str):
        scale = periods / (periods - 1) * (n - 1) / solution.df_resid
        return scale, f"T/(T-1) * (n-1)/(n-k) = {scale:.6g}"
    return (
        (n / solution.df_resid, f"n/(n-k) = {n / solution.df_resid:.6g}") if adjust else (1.0, "1")
    )


def serial_variance(solution: Solution, estimator: Estimator, calendar: Calendar) -> Paired:
    """Return the variance that the estimator's options name."""
    options, panel = estimator.options, calendar.units is not None
    if calendar.n_periods < 2:
        raise FastSandwichError(
            f"vcov={estimator.name!r} needs rows in two periods or more. Use vcov='HC2'."
        )
    if isinstance(options, EWC):
        return _cosine(solution, estimator, calendar, options)
    dof, pooled = OwnDof(calendar.n_periods - 1, "T - 1"), None
    if isinstance(options, DriscollKraay):
        bandwidth = _given_bandwidth(options.lags, calendar)
        meat = _kernel_meat(_line(solution, calendar.periods), "bartlett", bandwidth, calendar.span)
        pooled = calendar.pooled
    else:
        assert isinstance(options, NeweyWest)
        meat = (_within_units if panel else _one_series)(solution, calendar, options)
        dof = dof if panel else OwnDof(solution.df_resid, "n - k")
    scale, factor = _scale(options.adjust, solution, calendar)
    meat = meat._replace(settings=f"{meat.settings}, scale factor {factor}")
    return paired(solution, estimator, meat, scale, dof, pooled)
