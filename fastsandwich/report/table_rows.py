"""Name a table's coefficients, and keep apart those that compare a level with different bases."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import pandas as pd

from fastsandwich.report.facts import Facts
from fastsandwich.report.table_names import Names


class _Row(NamedTuple):
    block: str
    label: str
    bases: tuple[str, ...] | None  # as in `Facts`; None where there are none, or they are unknown
    cells: list[str]


def _of_term(term: str, cells: list[str], fits: Sequence[Facts], names: Names) -> Iterator[_Row]:
    """Yield a row for each meaning that the fits give one name."""
    meanings = {
        j: facts.bases.get(term)
        for j, facts in enumerate(fits)
        if pd.notna(facts.table["estimate"].get(term))
    }
    known = set(meanings.values()) - {None}
    if len(known) < 2:
        # A fit on arrays has just the name, and nothing says that it means something else.
        yield _Row("coef", names.term(term), next(iter(known), None), cells)
        return
    for bases in dict.fromkeys(meanings.values()):
        own = [cell if meanings.get(j, ()) == bases else "" for j, cell in enumerate(cells)]
        yield _Row("coef", names.term(term), bases, own)


def named_rows(table: pd.DataFrame, fits: Sequence[Facts], names: Names) -> pd.DataFrame:
    """Return the table with its terms' labels, which name the base where it differs among fits."""
    rows: list[_Row] = []
    for (block, name), cells in zip(table.index, table.to_numpy().tolist(), strict=True):
        if block == "coef":
            rows += _of_term(name, cells, fits, names)
        else:
            rows.append(_Row(block, name, None, cells))
    meanings = defaultdict(set)
    for row in rows:
        if row.bases is not None:
            meanings[row.label].add(row.bases)

    def label(row: _Row) -> str:
        bases = "; ".join(filter(None, row.bases or ()))
        is_ambiguous = len(meanings[row.label]) > 1
        return f"{row.label} (vs {names.text(bases)})" if bases and is_ambiguous else row.label

    index = pd.MultiIndex.from_tuples([(row.block, label(row)) for row in rows], names=[None, None])
    return pd.DataFrame([row.cells for row in rows], index, table.columns, dtype=object)
