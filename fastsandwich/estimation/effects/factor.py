"""An absorbed factor, as orthonormal columns that are each zero outside one level."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fastsandwich.arrays import ONE, Codes, Matrix, Vector
from fastsandwich.groups import Groups, Sorted, fits_dense, numbered, pair_sums
from fastsandwich.kernels.levels import fill_entries, scale_table, subtract_levels

# A level has no slope of its own once this share of the variable's length is all that its
# intercept and earlier slopes leave. Rounding leaves 1e-16, and the cube of a raw year 1e-9.
_NO_SLOPE = 1e-12
# ... or this share of what the intercept alone leaves. An earlier variable whose mean is 1e7 times
# its spread leaves that much rounding in a copy of itself, and the cube of a raw year is at 1e-7.
_REPEATED_SLOPE = 1e-9
# A slope that is left out with more than this share of its length was not exactly redundant.
_ROUNDING = 1e-14


class Absorbed(NamedTuple):
    """What the user asked to absorb for each level: an intercept or not, and some slopes."""

    levels: Groups
    intercepts: bool = True
    slopes: tuple[Vector, ...] = ()

    @property
    def plain(self) -> bool:
        """Whether it is just the levels' dummies."""
        return self.intercepts and not self.slopes

    @property
    def size(self) -> int:
        """The number of columns that it stands for."""
        return self.levels.count * (len(self.slopes) + int(self.intercepts))


class Term(NamedTuple):
    """A column for each level: on row i, level g's column is values[i] · scales[g]."""

    levels: Groups
    values: Vector
    scales: Vector  # these give each column the length one, or zero if the level has none
    intercepts: bool  # whether these are the levels' dummies, and not slopes
    in_doubt: bool = False  # whether slopes were left out as nearly redundant, or in every level

    @property
    def rank(self) -> int:
        """The number of columns that are not zero."""
        return int(np.count_nonzero(self.scales))

    def sums(self, v: Vector) -> Vector:
        """Return each column's product with v."""
        return np.asarray(self.levels.total(v, self.values) * self.scales)

    def subtract(self, coefficients: Vector, v: Vector) -> float:
        """Subtract this combination of the columns from v; return the new |v|²."""
        return subtract_levels(self.levels.codes, self.values, coefficients * self.scales, v)

    def entries(self, rows: Codes | slice) -> tuple[Codes, Vector]:
        """Return the column and the value of each of these rows' one entry that is not zero."""
        rows = numbered(rows)
        levels, values = np.empty(len(rows), np.int64), np.empty(len(rows))
        fill_entries(self.levels.codes, self.values, self.scales, rows, levels, values)
        return levels, values

    def at(self, rows: Codes | slice) -> Vector:
        """Return those values."""
        _, values = self.entries(rows)
        return values

    def crossed_with(self, other: "Term", dense: bool) -> Any:
        """Return the products of its columns with the other term's."""
        table = pair_sums(self.levels, self.values, other.levels, other.values, dense)
        if dense and table.flags.c_contiguous:
            scale_table(table, self.scales, other.scales)
        elif dense:
            scale_table(table.T, other.scales, self.scales)
        else:
            table.data *= np.repeat(self.scales, np.diff(table.indptr))
            table.data *= other.scales[table.indices]
        return table

    def crossed_within(self, other: "Term", groups: Groups) -> Matrix:
        """Return those products over each group's rows, shape (groups, levels, other levels)."""
        if other.levels is self.levels:
            sums = pair_sums(groups, self.values, self.levels, other.values, dense=True)
            table = sums[..., None] * np.eye(self.levels.count)
        else:
            count = self.levels.count
            cells = Groups(groups.codes * count + self.levels.codes, groups.count * count)
            sums = pair_sums(cells, self.values, other.levels, other.values, dense=True)
            table = sums.reshape(groups.count, count, -1)
        return np.asarray(table * np.outer(self.scales, other.scales))


@dataclass(frozen=True, eq=False)
class Dummies:
    """Terms side by side. A vector of coefficients runs over the first term's levels first."""

    terms: tuple[Term, ...]

    @cached_property
    def places(self) -> list[slice]:
        """Where each term's coefficients stand."""
        ends = np.cumsum([0, *(term.levels.count for term in self.terms)]).tolist()
        return [slice(first, stop) for first, stop in zip(ends[:-1], ends[1:], strict=True)]

    @property
    def size(self) -> int:
        """The number of columns."""
        return int(self.places[-1].stop)

    def sums(self, v: Vector) -> Vector:
        """Return D'v."""
        return np.concatenate([term.sums(v) for term in self.terms])

    def subtract(self, coefficients: Vector, v: Vector) -> float:
        """Subtract D · coefficients from v; return the new |v|²."""
        for term, place in zip(self.terms, self.places, strict=True):
            squares = term.subtract(coefficients[place], v)
        return squares

    def crossed_with(self, other: "Dummies") -> Any:
        """Return D'E, as a sparse matrix unless most pairs of levels could occur."""
        n_products = len(self.terms[0].levels.codes) * len(self.terms) * len(other.terms)
        dense = fits_dense(self.size * other.size, n_products)
        blocks = [[term.crossed_with(each, dense) for each in other.terms] for term in self.terms]
        if len(self.terms) == len(other.terms) == 1:
            return blocks[0][0]
        if dense:
            return np.block(
                [[block.T for block in column] for column in zip(*blocks, strict=True)]
            ).T
        from scipy import sparse

        return sparse.block_array(blocks, format="csr")


class Factor(Dummies):
    """The terms of one grouping. They are orthonormal, so that its projection is FF'."""

    @property
    def levels(self) -> Groups:
        """Each row's level."""
        return self.terms[0].levels

    @cached_property
    def by_level(self) -> Sorted:
        """The rows, sorted by level."""
        return self.levels.sorted()

    @property
    def rank(self) -> int:
        """The number of columns that are not zero."""
        return sum(term.rank for term in self.terms)

    def at(self, rows: Codes | slice) -> Matrix:
        """Return each term's entry on these rows, shape (terms, rows)."""
        return np.array([term.at(rows) for term in self.terms])


def unit_term(levels: Groups, values: Vector, intercepts: bool = False) -> Term:
    """Return the term with these values, each level's column scaled to length one."""
    lengths = np.sqrt(levels.total(values, values))
    scales = np.divide(1.0, lengths, out=np.zeros_like(lengths), where=lengths > 0)
    return Term(levels, values, scales, intercepts)


def _sweep(terms: Sequence[Term], v: Vector) -> None:
    """Overwrite v with its residual on orthonormal terms. A second round removes the rounding."""
    for term in (*terms, *terms):
        term.subtract(term.sums(v), v)


def _slope_terms(absorbed: Absorbed) -> list[Term]:
    """Return the slopes without weights, each less its fit on the earlier terms of its level.

    Weights would round a variable before its mean is taken out, and so make up a slope.
    """
    levels, terms = absorbed.levels, list[Term]()
    intercepts = [unit_term(levels, ONE)] if absorbed.intercepts else []
    for variable in absorbed.slopes:
        # Dividing by a power of two near the largest entry keeps squares in range, and is exact.
        v = np.ldexp(variable, -np.frexp(np.abs(variable).max())[1])
        raw = levels.total(v, v)
        least = _NO_SLOPE**2 * raw
        _sweep(intercepts, v)
        if terms:
            least = np.maximum(least, _REPEATED_SLOPE**2 * levels.total(v, v))
            _sweep([*terms, *intercepts], v)
        left = levels.total(v, v)
        kept = left > least
        v *= kept[levels.codes]
        nearly_redundant = ~kept & (left > _ROUNDING**2 * raw)
        in_doubt = bool(nearly_redundant.any() or not kept.any())
        terms.append(unit_term(levels, v)._replace(in_doubt=in_doubt))
    return terms


def make_factor(absorbed: Absorbed, constant: Vector) -> Factor:
    """Return the factor's columns on rows that are scaled as `constant` is."""
    terms = [unit_term(absorbed.levels, constant, intercepts=True)] if absorbed.intercepts else []
    if absorbed.plain:
        return Factor(tuple(terms))
    for slope in _slope_terms(absorbed):
        if len(constant) > 1:
            v = slope.values * constant
            _sweep(terms, v)
            slope = unit_term(absorbed.levels, v)._replace(in_doubt=slope.in_doubt)
        terms.append(slope)
    return Factor(tuple(terms))


def side_by_side(factors: Sequence[Factor]) -> Dummies:
    """Return the columns of all the factors."""
    return Dummies(tuple(term for factor in factors for term in factor.terms))
