"""On the client: the further passes over the rows, once the fit is known."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fastsandwich.arrays import Matrix
from fastsandwich.errors import FastSandwichError
from fastsandwich.estimation.compression import cell_means
from fastsandwich.estimation.factorise import triangle
from fastsandwich.estimation.least_squares import Solution
from fastsandwich.frontend.design import Grouping
from fastsandwich.groups import intersect, members
from fastsandwich.partitioned.passes import Merge, reduce_partitions, shipped
from fastsandwich.partitioned.projector import Cells, Projector, changed
from fastsandwich.partitioned.recipe import Recipe
from fastsandwich.variance.rows import Whole

# Without clusters every absorbed level is a dense column of each block.
MAX_UNCLUSTERED_LEVELS = 500


def _counted(merge: Merge, a: tuple[int, Any], b: tuple[int, Any]) -> tuple[int, Any]:
    return a[0] + b[0], merge(a[1], b[1])


def _block_triangle(block: Solution) -> Matrix:
    return triangle(block.data)


def _join_triangles(a: Matrix, b: Matrix) -> Matrix:
    return triangle(np.vstack([a, b]).T.copy())


def _block_whole(block: Solution) -> Whole:
    w = block.weights_of("sampling")
    top = float(block.row_leverage.max())
    return Whole(top, None if w is None else block.q * w @ block.q.T)


def _join_wholes(a: Whole, b: Whole) -> Whole:
    return Whole(max(a[0], b[0]), None if a.qwq is None or b.qwq is None else a.qwq + b.qwq)


def _apply(frame: pd.DataFrame, work: Callable[[pd.DataFrame], pd.Series]) -> pd.Series:
    return work(frame)


class Rows:
    """The rows of a fit, in their partitions."""

    def __init__(
        self,
        data: Any,
        recipe: Recipe,
        solution: Solution,
        columns: Matrix,
        keys: tuple[Grouping, ...],
        n_rows: int,
    ) -> None:
        """`columns` are the compressed rows that were solved, and `keys` their absorbed levels."""
        self.data, self.recipe, self.n_rows = data, recipe, n_rows
        self._solution, self._keys = solution, keys
        self._transform = transform = np.zeros((len(solution.data), len(columns)))
        transform[:-1, solution.kept], transform[-1, solution.kept] = (
            solution.loadings.T,
            -solution.coef,
        )
        transform[-1, -1] = 1.0
        if solution.weights:
            columns = columns * solution.weights.root
        self._removed = solution.data - transform @ columns if keys else None
        self._blocks: Projector | None = None
        self._whole: Whole | None = None

    def _cells(self, further: bool) -> Cells | None:
        solution = self._solution
        if solution.effects is None or solution.tally is None or self._removed is None:
            return None
        cells, root = intersect([key.codes for key in self._keys]), solution.tally.root
        rows, largest = members(cells), solution.effects.largest
        basis = solution.full_data[len(solution.q) : -1] if further else solution.data[:0]
        return Cells(
            tuple(replace(key, codes=key.codes[rows]) for key in self._keys),
            cell_means(self._removed, root, cells),
            cell_means(basis, root, cells),
            largest.indices[rows],
            cell_means(largest.data[None].copy(), root, cells)[0],
        )

    def _projector(self, further: bool, n_dummies: int = 0) -> Projector:
        solution, empty = self._solution, np.empty(0)
        template = replace(
            solution, data=empty, response=empty, weights=None, effects=None, tally=None
        )
        kind = solution.weights.kind if solution.weights else None
        return Projector(
            self.recipe, template, kind, self._transform, self._cells(further), n_dummies
        )

    def series(self, name: str) -> Any:
        """Return the `residuals`, `fitted` values or `leverage` as a lazy Dask series."""
        work = partial(self._projector(name == "leverage").series, name)
        frame = self.recipe.select(self.data)
        meta = pd.Series([], frame._meta.index, float, name)
        return frame.map_partitions(_apply, shipped(work), meta=meta, enforce_metadata=False)

    def _pass(self, projector: Projector, work: Any, merge: Merge, copies: int = 1) -> Any:
        merge = partial(_counted, merge)
        frame, work = self.recipe.select(self.data), partial(projector.gather, work, merge, copies)
        n_rows, outcome = reduce_partitions(frame, work, merge) or (0, None)
        if n_rows != self.n_rows:
            raise changed()
        return outcome

    def _prepared(self) -> Projector:
        if self._blocks is None:
            effects = self._solution.effects
            if effects and effects.rank > MAX_UNCLUSTERED_LEVELS:
                raise FastSandwichError(
                    f"Without clusters a Dask fit absorbs at most {MAX_UNCLUSTERED_LEVELS:,} "
                    f"levels, not {effects.rank:,}. Cluster at a level that nests them."
                )
            blocks = self._projector(True, effects.largest.shape[1] if effects else 0)
            if self._solution.ill_conditioned:
                # As in memory, or a leverage of 1 could go unnoticed.
                blocks = replace(
                    blocks, correction=self._pass(blocks, _block_triangle, _join_triangles)
                )
            self._blocks = blocks
        return self._blocks

    @property
    def width(self) -> int:
        """The columns of a block's Q."""
        return self._prepared().width

    def gather(self, work: Callable[[Solution], Any], merge: Merge, copies: int = 1) -> Any:
        """Merge `work` over the blocks in one pass."""
        return self._pass(self._prepared(), work, merge, copies)

    def whole(self) -> Whole:
        """Return what each block needs to know of them all."""
        self._whole = self._whole or self.gather(_block_whole, _join_wholes)
        return self._whole
