"""Which clusters a coefficient depends on."""

from dataclasses import dataclass
from html import escape

import numpy as np
import pandas as pd

from fastsandwich.errors import FastSandwichError
from fastsandwich.model import Model
from fastsandwich.report.formats import printable
from fastsandwich.variance.influence import influence


@dataclass(frozen=True, repr=False, eq=False)
class Diagnostics:
    """A table by cluster (by row without clusters), and the effective number of clusters."""

    term: str
    table: pd.DataFrame
    effective_clusters: float
    _linearised: bool = False
    _noun: str = "clusters"

    def _title(self) -> str:
        remark = " (linearised: coef_without is one step, not a refit)" if self._linearised else ""
        return (
            f"Diagnostics for {self.term}: {len(self.table):,} {self._noun}, "
            f"effectively {self.effective_clusters:,.1f}{remark}"
        )

    def _spread(self) -> pd.DataFrame:
        return self.table.describe().drop(index=["count", "std"])

    def __repr__(self) -> str:
        return printable(f"{self._title()}\n{self._spread()}")

    def _repr_html_(self) -> str:
        return f"<p>{escape(self._title())}</p>{self._spread().to_html()}"


def diagnostics(model: Model, term: str) -> Diagnostics:
    """Return the term's diagnostics under the model's clustering."""
    clusters = model.design.clusters
    if len(clusters) > 1:
        raise FastSandwichError(
            "diagnostics has no multiway form. Take one clustering at a time, as in "
            f"using(cluster={clusters[0].name!r}).diagnostics(term)."
        )
    if not clusters:
        model = model.on_rows("diagnostics without clusters", "Read `leverage`, or fit")
    measures = influence(
        model.solution, model.clusterings[0] if clusters else None, model.position(term)
    )
    index = clusters[0].labels.rename(clusters[0].name) if clusters else model.design.index
    squares = np.square(measures.partial_leverage) / (1 if clusters else measures.size)
    table = pd.DataFrame(measures._asdict(), index=index)
    noun = "clusters" if clusters else "rows"
    return Diagnostics(term, table, 1 / squares.sum(), model.choices.glm is not None, noun)
