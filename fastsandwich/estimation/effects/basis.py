"""An orthonormal basis of what the further factors add, whose rows are made when they are needed.

Its columns are (I − P_F) D H. A row of DH is a look-up in H, and P_F D H = F (OH) one in OH.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fastsandwich import limits
from fastsandwich.arrays import EPS, Codes, Matrix, Vector
from fastsandwich.estimation.effects import Effects, Further
from fastsandwich.estimation.effects.factor import Factor, side_by_side
from fastsandwich.estimation.effects.schur import Schur, whitener
from fastsandwich.estimation.effects.solvers import DirectSolver, choose_solver
from fastsandwich.grams import group_grams
from fastsandwich.groups import Groups, fits_dense, numbered
from fastsandwich.kernels.levels import LookUp, add_table_rows, set_difference

# H comes from cross products, so its columns are orthonormal to 1e-16 times their squared length.
# Beyond this squared length that costs digits, and they are made orthonormal again from the rows.
ACCURATE_WHITENER = 1e3
_CURE = (
    "Absorb fewer levels beside the largest factor, or use what needs no leverages: vcov='HC1', "
    "'CR1S' or 'CRV1' with its default dof."
)


@dataclass(frozen=True, eq=False)
class FurtherBasis:
    """The columns (I − P_F) D H."""

    largest: Factor
    further: Further
    whitener: Matrix  # H, with a row for each column of D
    accurate: bool = True  # whether cross products of D keep its digits

    @property
    def width(self) -> int:
        """The number of columns."""
        return self.whitener.shape[1]

    @cached_property
    def _all_means(self) -> Matrix | None:
        """OH, unless it is too large to keep."""
        n_entries = len(self.largest.levels.codes) * len(self.largest.terms)
        if not fits_dense(self.largest.size * self.width, n_entries):
            return None
        return np.ascontiguousarray(self.further.schur.overlap @ self.whitener)

    def _means(self, place: slice, levels: Codes, values: Vector) -> LookUp:
        """Return some rows of F OH for one term of F, given their entries in F."""
        if self._all_means is not None:
            return LookUp(self._all_means[place], levels, values)
        needed, places = np.unique(place.start + levels, return_inverse=True)
        means = np.ascontiguousarray(self.further.schur.overlap[needed] @ self.whitener)
        return LookUp(means, places, values)

    def row_lengths_before_sweep(self) -> Vector:
        """Return a bound on the length of each row of D H. Sweeping out F only shortens D H."""
        dummies, lengths = self.further.dummies, np.linalg.norm(self.whitener, axis=1)
        bound = np.zeros(len(self.largest.levels.codes))
        for term, place in zip(dummies.terms, dummies.places, strict=True):
            term._replace(values=np.abs(term.values)).subtract(-lengths[place], bound)
        return bound

    def fill(self, rows: Codes | slice, out: Matrix) -> None:
        """Set `out` to these rows of the basis, shape (width, rows)."""
        dummies, largest = self.further.dummies, self.largest
        added = [
            LookUp(self.whitener[place], *term.entries(rows))
            for term, place in zip(dummies.terms, dummies.places, strict=True)
        ]
        taken = [
            self._means(place, *term.entries(rows))
            for term, place in zip(largest.terms, largest.places, strict=True)
        ]
        set_difference(added[0], taken[0], out)
        for look_up in added[1:]:
            add_table_rows(look_up, 1.0, out)
        for look_up in taken[1:]:
            add_table_rows(look_up, -1.0, out)

    def at(self, rows: Codes | slice) -> Matrix:
        """Return these rows of the basis."""
        out = np.empty((self.width, len(numbered(rows))))
        self.fill(rows, out)
        return out


def _refined(basis: FurtherBasis) -> FurtherBasis:
    """Return the basis, made orthonormal from its rows if cross products have cost it digits."""
    if np.square(basis.whitener).sum(axis=0).max(initial=0.0) <= ACCURATE_WHITENER:
        return basis
    all_rows = Groups(np.zeros_like(basis.largest.levels.codes), 1)
    gram = group_grams(basis.at, basis.width, all_rows)[0]
    # Its eigenvalues are near 1, or near 0 for a column that was rounding noise.
    rank = int(np.count_nonzero(np.linalg.eigvalsh(gram) > 0.1))
    return replace(basis, whitener=basis.whitener @ whitener(gram, rank), accurate=False)


def _net_of_nested(effects: Effects, nested: list[Factor]) -> tuple[Matrix, Matrix]:
    """Return C and C'SC, where DC is the crossing columns less their fit on the nested ones."""
    further = effects.further
    assert further is not None
    is_nested = np.repeat([f in nested for f in further.factors], [f.size for f in further.factors])
    inside, crossing = np.flatnonzero(is_nested), np.flatnonzero(~is_nested)
    gram, overlap = further.schur.gram, further.schur.overlap
    inner = Schur(gram[inside][:, inside], overlap[:, inside])
    solver = choose_solver(inner, effects.rank_of(nested), effects.largest, side_by_side(nested))
    transform = np.zeros((further.dummies.size, len(crossing)))
    transform[crossing, np.arange(len(crossing))] = 1.0
    for column in transform.T:
        # The second round removes what the first left, as in demeaning.
        for _ in range(2):
            column[inside] -= solver.solve(
                further.schur.times(column.copy())[inside], 1.0, EPS
            ).theta
    return transform, transform.T @ np.column_stack(
        [further.schur.times(column.copy()) for column in transform.T]
    )


def crossing_width(effects: Effects, nested: list[Factor]) -> int:
    """Return how many columns the further factors have, other than the `nested` among them."""
    size = effects.further.dummies.size if effects.further else 0
    return size - sum(factor.size for factor in nested)


def further_basis(effects: Effects, nested: list[Factor]) -> FurtherBasis | None:
    """Return a basis of what the further factors add to F and to the `nested` among them."""
    further = effects.further
    if further is None or len(nested) == len(further.factors):
        return None
    width = crossing_width(effects, nested)
    subject = "The leverages behind HC2, CR2, matched dof, diagnostics and the bootstrap"
    limits.CROSSING_LEVELS.check(width, subject, _CURE)
    limits.WORKING_NUMBERS.check(width * further.dummies.size, subject, _CURE)
    limits.OPERATIONS.check(width**2 * len(effects.largest.levels.codes), subject, _CURE)
    if nested:
        transform, net = _net_of_nested(effects, nested)
        table = transform @ whitener(net, further.rank - effects.rank_of(nested))
    elif isinstance(further.solver, DirectSolver):
        table = further.solver.whitener
    else:
        table = whitener(further.schur.matrix(), further.rank)
    if not table.size:
        return None
    return _refined(FurtherBasis(effects.largest, further, table))
