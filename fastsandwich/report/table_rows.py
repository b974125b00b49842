"""Name a table's coefficients, and keep apart those that compare a level with different bases."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from fastsandwich.report.facts import Facts
from fastsandwich.report.table_names import Names

# For each of a term's factors, the levels with which its own is compared.
Bases = tuple[tuple[str, ...], ...]
# Those of each term with a category, in each fit.
BasesByFit = Sequence[Mapping[str, Bases]]


class _Row(NamedTuple):
    block: str
    label: str
    bases: Bases | None  # None where there are none, or they are unknown
    cells: list[str]
    levels: str = ""  # its factors and their levels, however the formula spells them


def _of_term(
    term: str, cells: list[str], fits: Sequence[Facts], by_fit: BasesByFit, names: Names
) -> Iterator[_Row]:
    """Yield a row for each meaning that the fits give one name."""
    meanings = {
        j: by_fit[j].get(term)
        for j, facts in enumerate(fits)
        if pd.notna(facts.table["estimate"].get(term))
    }
    label = names.term(term)
    levels = replace(names, labels={}, cat_template="{variable}={value}").term(term)
    known = set(meanings.values()) - {None}
    if len(known) < 2:
        # A fit on arrays has just the name, and nothing says that it means something else.
        yield _Row("coef", label, next(iter(known), None), cells, levels)
        return
    for bases in dict.fromkeys(meanings.values()):
        own = [cell if meanings.get(j, ()) == bases else "" for j, cell in enumerate(cells)]
        yield _Row("coef", label, bases, own, levels)


def _joined(rows: list[_Row]) -> list[_Row]:
    """Return one row for those that mean the same in different fits, as `h` and `C(h)` do."""
    joined: list[_Row] = []
    firsts: dict[tuple[str, str, Bases | None], _Row] = {}
    for row in rows:
        first = firsts.setdefault((row.label, row.levels, row.bases), row)
        pairs = list(zip(first.cells, row.cells, strict=True))
        if first is row or row.bases is None or any(map(all, pairs)):
            joined.append(row)
        else:
            first.cells[:] = [one or other for one, other in pairs]
    return joined


def _written(bases: Bases) -> str:
    """Return such as "a, b; 2010". A level that is blank stands in quotes."""
    shown = ([level if level.strip() else f'"{level}"' for level in base] for base in bases)
    return "; ".join(", ".join(levels) for levels in shown if levels)


def named_rows(
    table: pd.DataFrame, fits: Sequence[Facts], by_fit: BasesByFit, names: Names
) -> pd.DataFrame:
    """Return the table with its terms' labels, which name the base where it differs among fits."""
    rows: list[_Row] = []
    for (block, name), cells in zip(table.index, table.to_numpy().tolist(), strict=True):
        if block == "coef":
            rows += _of_term(name, cells, fits, by_fit, names)
        else:
            rows.append(_Row(block, name, None, cells))
    rows = _joined(rows)
    meanings = defaultdict(set)
    for row in rows:
        if row.bases is not None:
            meanings[row.label].add(row.bases)

    def label(row: _Row) -> str:
        bases = _written(row.bases or ())
        is_ambiguous = len(meanings[row.label]) > 1
        return f"{row.label} (vs {names.text(bases)})" if bases and is_ambiguous else row.label

    index = pd.MultiIndex.from_tuples([(row.block, label(row)) for row in rows], names=[None, None])
    return pd.DataFrame([row.cells for row in rows], index, table.columns, dtype=object)
