"""`Fits`: the face of the regressions of several outcomes or groups."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fastsandwich.analysis.bootstrap import Options
from fastsandwich.analysis.family_notes import failure_notes
from fastsandwich.analysis.multiple import bootstrap_fits
from fastsandwich.distribution import student
from fastsandwich.errors import check_level, listing
from fastsandwich.family import Family, Member
from fastsandwich.report.footnote import FootnotedTable
from fastsandwich.result import Fit


def _level_of(labels: Sequence[Hashable]) -> pd.Index:
    # A group of several columns is a tuple, which must stay one label.
    return pd.Index(labels, tupleize_cols=False)


class Fits(Mapping[Any, Fit]):
    """A read-only mapping from each outcome, or with `by` each (group, outcome), to its `Fit`.

    >>> import fastsandwich as fs
    >>> fits = fs.fit_many("read + math ~ STR", fs.datasets.caschools(), by="grades")
    >>> list(fits)[:2]
    [('KK-06', 'read'), ('KK-06', 'math')]
    """

    def __init__(self, family: Family) -> None:
        self._family, self._members = family, family.in_order()
        self._fits = {self._key(member): Fit(family.models[member]) for member in self._members}

    def _key(self, member: Member) -> Hashable:
        return tuple(member) if self._family.by else member.outcome

    def __getitem__(self, key: Any) -> Fit:
        if key in self._fits:
            return self._fits[key]
        for member, error in self._family.failures.items():
            if self._key(member) == key:
                raise KeyError(f"{key!r} could not be fitted: {error}")
        raise KeyError(f"There is no fit {key!r}. Choose from {listing(self._fits)}.")

    def __iter__(self) -> Iterator[Any]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def _index(self, members: Sequence[Member], **further: Sequence[str]) -> pd.Index:
        levels = {"group": [member.group for member in members]} if self._family.by else {}
        levels |= {"outcome": [member.outcome for member in members], **further}  # type: ignore[dict-item]
        if len(levels) == 1:
            return pd.Index(levels["outcome"], name="outcome")
        return pd.MultiIndex.from_arrays(list(map(_level_of, levels.values())), names=list(levels))

    def tidy(self, level: float | None = None) -> pd.DataFrame:
        """Return each fit's `tidy`, with t = estimate/se, indexed by (outcome, term).

        With `by` the group comes first.

        >>> import fastsandwich as fs
        >>> fits = fs.fit_many("read + math ~ STR", fs.datasets.caschools())
        >>> fits.tidy().xs("STR", level="term")["estimate"].round(2).to_dict()
        {'read': -2.62, 'math': -1.94}
        """
        models = [self._family.models[member] for member in self._members]
        level = models[0].level if level is None else check_level(level)
        terms: list[str] = []
        members, estimated = [], []
        for member, model in zip(self._members, models, strict=True):
            estimated.append(len(terms) + model.solution.kept)
            terms += model.design.names
            members += [member] * len(model.design.names)
        scales = [model.scale for model in models if model.scale is not None]
        table = np.full((len(terms), len(student.COLUMNS)), np.nan)
        table[np.concatenate(estimated)] = student.t_tests(
            np.concatenate([model.solution.coef for model in models]),
            np.concatenate([model.se for model in models]),
            np.concatenate([model.dof for model in models]),
            level,
            scale=np.concatenate(scales) if scales else None,
        )
        return pd.DataFrame(table, self._index(members, term=terms), list(student.COLUMNS))

    def bootstrap(
        self,
        hypothesis: Any,
        *,
        reps: int = 9999,
        multipliers: Any = "rademacher",
        impose_null: bool = True,
        residuals: str = "ols",
        alternative: str = "two-sided",
        count_ties: bool = False,
        ci: bool = True,
        level: float | None = None,
        seed: int | None = None,
        draw_on: str | int | None = None,
    ) -> pd.DataFrame:
        """Test one hypothesis in every fit by the wild bootstrap, and adjust across the fits.

        A cluster, or without clusters a row, has the same multiplier in every fit. `p_adjusted` is
        Romano and Wolf's: the share of draws in which the largest |t*| of the fits no stronger
        than this one exceeds its |t|, made monotone. The keywords are those of `Fit.bootstrap`;
        your own multipliers have a column for each cluster that any of the fits has.

        >>> import fastsandwich as fs
        >>> fits = fs.fit_many("read + math ~ STR", fs.datasets.caschools(), cluster="county")
        >>> table = fits.bootstrap("STR", seed=1)
        >>> bool((table["p_adjusted"] >= table["p_value"]).all())
        True
        """
        options = Options(
            reps=reps,
            multipliers=multipliers,
            impose_null=impose_null,
            residuals=residuals,
            alternative=alternative,
            count_ties=count_ties,
            ci=ci,
            level=level,
            seed=seed,
            draw_on=draw_on,
        )
        return bootstrap_fits(self._family, self._index(self._members), hypothesis, options)

    def _shown(self) -> FootnotedTable:
        table, first = FootnotedTable(self.tidy()), self._family.models[self._members[0]]
        method = f"Fits: {len(self):,}. Standard errors: {first.estimator.name}."
        table.attrs["note"] = " ".join([method, *failure_notes(self._family)])
        return table

    def __repr__(self) -> str:
        return repr(self._shown())

    def _repr_html_(self) -> str | None:
        return self._shown()._repr_html_()
