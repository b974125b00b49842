"""Assemble the blocks of a run of clusters from their rows, for `kernels.blocks` to work on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastsandwich import limits
from fastsandwich.arrays import Codes, Matrix, Vector
from fastsandwich.estimation.effects.factor import Factor
from fastsandwich.estimation.projection import Nested
from fastsandwich.groups import Groups, Run, Sorted, ranks_of, sort_rows
from fastsandwich.kernels.blocks import Blocks, add_magnitudes, add_thin
from fastsandwich.kernels.dense import Thin
from fastsandwich.kernels.levels import orthonormalise
from fastsandwich.variance.residuals import ResidualCovariance

# A nested dummy has the length one, and is redundant if this is all that the others leave of it.
# Weights over eight orders of magnitude leave 1e-4 of a true one, and 1e-12 of rounding.
_REDUNDANT = 1e-9


def _slots(nested: Nested, n_clusters: int) -> Codes:
    """Return each level's number among the levels of its own cluster."""
    order, starts = sort_rows(nested.homes, n_clusters)
    return np.asarray(ranks_of(order) - starts[nested.homes])


def _sweep(levelwise: Matrix, cell_starts: Codes, dense: Matrix) -> None:
    """Remove orthonormal levelwise columns from the dense ones, and then their rounding."""
    for _ in range(2):
        add_thin(Thin(dense[:0], levelwise, False), cell_starts, -1.0, dense, dense)


@dataclass(frozen=True, eq=False)
class Assembler:
    """Makes B_s = I − P_ss, or under sampling weights the unscaled residuals' covariance."""

    covariance: ResidualCovariance
    clusters: Groups
    scaled: bool = False  # whether the caller scales the blocks, and so needs the nested effects

    @property
    def weighted(self) -> bool:
        """Whether the blocks depend on sampling weights."""
        return self.covariance.heteroskedastic

    @property
    def _needs_nested(self) -> bool:
        """Whether the nested effects fail to commute with the blocks."""
        return self.weighted or self.scaled

    @property
    def factor(self) -> Factor | None:
        """The factor whose levels cut the clusters into cells, where the blocks need one."""
        projection = self.covariance.projection
        if self._needs_nested and projection.nested:
            return projection.nested[0].factor
        return projection.crossing

    @cached_property
    def _further_nested(self) -> list[tuple[Factor, Codes]]:
        """The further nested factors that the blocks need, each with its levels' slots."""
        further = self.covariance.projection.nested[1:] if self._needs_nested else ()
        return [(each.factor, _slots(each, self.clusters.count)) for each in further]

    @cached_property
    def width(self) -> int:
        """The most dense columns that a block has."""
        slots_used = sum(
            (int(slots.max()) + 1) * len(factor.terms) for factor, slots in self._further_nested
        )
        return self.covariance.width + 2 * slots_used

    def sorted_rows(self) -> Sorted:
        """Sort the rows by cluster, and within it by cell."""
        if self.factor is None:
            return self.clusters.sorted()
        by_level = self.factor.by_level.order
        order, starts = sort_rows(self.clusters.codes[by_level], self.clusters.count)
        return Sorted(by_level[order], starts)

    def check_size(self, starts: Codes) -> None:
        """Raise if the clusters, which start at `starts`, have too many dense columns."""
        subject = "The exact adjustment of these clusters"
        cure = "Use vcov='CR1S' or 'CRV1'" + (
            ", or weight_type='analytic'." if self._needs_nested else "."
        )
        limits.WORKING_NUMBERS.check(float(np.diff(starts).max()) * self.width, subject, cure)
        limits.OPERATIONS.check(2.0 * starts[-1] * self.width**2, subject, cure)

    def cell_starts(self, run: Run) -> Codes:
        """Return where each cell starts among the run's rows, and then their number."""
        if self.factor is None:
            return run.starts
        levels = self.factor.levels.codes[run.rows]
        is_start = np.empty(len(levels) + 1, dtype=bool)
        is_start[1:-1] = levels[1:] != levels[:-1]
        is_start[run.starts] = True
        return np.flatnonzero(is_start)

    def _enclosed(self, run: Run, cell_starts: Codes) -> Matrix:
        """Return the factor's columns, but zero for a level that has rows in other clusters."""
        if self.factor is None:
            return np.empty((0, len(run.rows)))
        columns = self.factor.at(run.rows)
        if self.covariance.projection.nested:
            return columns
        sizes, level_starts = np.diff(cell_starts), self.factor.by_level.starts
        levels = self.factor.levels.codes[run.rows[cell_starts[:-1]]]
        enclosed = sizes == level_starts[levels + 1] - level_starts[levels]
        return columns * np.repeat(enclosed, sizes) if enclosed.any() else columns[:0]

    def nested_dummies(self, run: Run, levelwise: Matrix, cell_starts: Codes) -> Matrix:
        """Return an orthonormal basis of what the further nested factors add to the largest.

        The clusters share the columns.
        """
        parts = [np.empty((0, len(run.rows)))]
        for factor, slots in self._further_nested:
            places = slots[factor.levels.codes[run.rows]]
            for values in factor.at(run.rows):
                parts.append(np.zeros((places.max() + 1, len(run.rows))))
                parts[-1][places, np.arange(len(run.rows))] = values
        dummies = np.vstack(parts)
        _sweep(levelwise, cell_starts, dummies)
        orthonormalise(dummies, run.starts, _REDUNDANT)
        return dummies

    def assemble(self, run: Run) -> Blocks:
        """Return the run's blocks."""
        cell_starts = self.cell_starts(run)
        if self.factor is None:
            first_cells = np.arange(len(run.starts))
        else:
            first_cells = np.searchsorted(cell_starts, run.starts)
        linking = self.covariance.at(run.rows)
        levelwise = self._enclosed(run, cell_starts)
        if not self.weighted:
            # Without weights the nested effects commute with the block, and need no sweeping.
            ones, no_columns = np.ones(len(run.rows)), np.empty((0, len(run.rows)))
            nothing, null = Thin(no_columns, no_columns, False), Thin(no_columns, levelwise, False)
            return Blocks(first_cells, cell_starts, ones, ones, linking, nothing, null)

        dummies = self.nested_dummies(run, levelwise, cell_starts)
        # On the scale of the data, the null space is W^(½) times what the nested effects span.
        w = self.covariance.variance[run.rows]
        root = np.sqrt(w)
        null = Thin(dummies * root, levelwise * root, False)
        orthonormalise(null.levelwise, cell_starts, 0.0)
        _sweep(null.levelwise, cell_starts, null.dense)
        orthonormalise(null.dense, run.starts, 0.0)
        nested = Thin(dummies, levelwise, False)
        return Blocks(first_cells, cell_starts, 1 / root, w, linking, nested, null)


def leverages(blocks: Blocks) -> Vector:
    """Return the trace of each cluster's P_ss, but for P_N. The blocks must be without weights."""
    dense, levelwise, _ = blocks.linking
    by_row = np.einsum("ji,ji->i", dense, dense) + np.einsum("ji,ji->i", levelwise, levelwise)
    return np.add.reduceat(by_row, blocks.cell_starts[blocks.first_cells[:-1]])


def magnitudes(blocks: Blocks) -> Vector:
    """Return the size of the terms that cancel in each block, to which its rounding is relative."""
    dense, starts = blocks.linking.dense, blocks.cell_starts[blocks.first_cells]
    sizes = np.ones(len(starts) - 1)
    if blocks.linking.swapped:
        add_magnitudes(dense, blocks.unscale, starts, sizes)
    return sizes
