"""Products within consecutive stretches of rows, such as sorted clusters or their cells."""

from functools import cached_property

import numpy as np

from fastsandwich.arrays import Codes, Matrix
from fastsandwich.kernels.clusters import (
    add_segment_grams,
    mirror_each,
    segment_combinations,
    segment_products,
)


class Segments:
    """Segment s runs from starts[s] up to starts[s + 1]. Columns have the shape (columns, rows)."""

    def __init__(self, starts: Codes) -> None:
        self.starts = starts
        self.count = len(starts) - 1

    @cached_property
    def codes(self) -> Codes:
        """Each row's segment."""
        return np.repeat(np.arange(self.count), np.diff(self.starts))

    def grams(self, columns: Matrix) -> Matrix:
        """Return A_s'A_s for each segment s."""
        grams = np.zeros((self.count, len(columns), len(columns)))
        add_segment_grams(np.ascontiguousarray(columns), self.starts, grams)
        mirror_each(grams)
        return grams

    def products(self, few: Matrix, others: Matrix) -> Matrix:
        """Return few_s'others_s for each segment, shape (segments, few, others)."""
        sums = np.empty((len(few), self.count, len(others)))
        segment_products(np.ascontiguousarray(few), np.ascontiguousarray(others), self.starts, sums)
        return sums.swapaxes(0, 1)

    def times(self, columns: Matrix, coefficients: Matrix) -> Matrix:
        """Return columns_s · coefficients_s, for coefficients of shape (segments, columns, m)."""
        out = np.zeros((coefficients.shape[2], self.starts[-1]))
        columns, coefficients = np.ascontiguousarray(columns), np.ascontiguousarray(coefficients)
        segment_combinations(columns, coefficients, self.starts, out)
        return out
