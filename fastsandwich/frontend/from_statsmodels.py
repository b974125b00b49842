"""Build a Design from a statsmodels result."""

from typing import Any

import numpy as np
import pandas as pd

from fastsandwich.errors import FastSandwichError
from fastsandwich.frontend.arguments import cluster_parts
from fastsandwich.frontend.design import Design
from fastsandwich.frontend.frames.table import Table
from fastsandwich.frontend.from_arrays import design_from_arrays


def _unlabelled(values: Any, n: int) -> bool:
    return not isinstance(values, pd.Series) and np.shape(values)[:1] == (n,)


def design_from_statsmodels(results: Any, *, cluster: Any, weights: Any, missing: str) -> Design:
    """Return the design of an OLS or WLS fit, laid over the rows that it was given."""
    model: Any = getattr(results, "model", None)
    kinds = {kind.__name__ for kind in type(model).__mro__}
    if "WLS" not in kinds:
        raise FastSandwichError(
            f"from_statsmodels takes the result of OLS(...).fit() or WLS(...).fit(), not of "
            f"{type(results if model is None else model).__name__}."
        )
    if "OLS" not in kinds and weights is not None:
        raise FastSandwichError("The WLS fit has its own weights. Leave out weights=.")
    labels, frame = model.data.row_labels, getattr(model.data, "frame", None)
    lost = getattr(model.data, "missing_row_idx", None)
    n = len(model.endog) + (0 if lost is None else len(lost))
    rows = np.setdiff1d(np.arange(n), [] if lost is None else lost)
    if isinstance(frame, pd.DataFrame) and len(frame) == n and frame.index[rows].equals(labels):
        table = Table(frame)
    elif isinstance(frame, pd.DataFrame) and frame.index.is_unique:
        table, n, rows = Table(frame), len(frame), frame.index.get_indexer(labels)
    elif labels is None:
        table = Table(pd.DataFrame(index=range(n)), labelled=False)
    else:
        # statsmodels has not kept the dropped rows' labels, so the table lacks those rows.
        cluster = [
            np.asarray(part)[rows] if _unlabelled(part, n) else part
            for part in cluster_parts(cluster, n)
        ] or None
        table, n, rows = Table(pd.DataFrame(index=labels)), len(labels), np.arange(len(labels))

    def lay(values: Any) -> Any:
        """Put values for the fitted rows back among all the rows, the others missing."""
        if not _unlabelled(values, len(rows)):
            return values
        return pd.DataFrame(np.asarray(values), rows).reindex(range(n)).squeeze(axis=1).to_numpy()

    return design_from_arrays(
        pd.Series(lay(model.endog), table.index, name=model.endog_names),
        lay(model.exog),
        names=model.exog_names,
        cluster=[lay(part) for part in cluster_parts(cluster, len(rows))] or None,
        weights=lay(weights if "OLS" in kinds else model.weights),
        missing=missing,
        table=table,
    )
