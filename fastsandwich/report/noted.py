"""A DataFrame that says how its figures were made."""

import html
import textwrap

import pandas as pd


class NotedTable(pd.DataFrame):
    """Prints `attrs["note"]` under its rows. With `attrs["reps"]`, a p of 0 prints as a bound."""

    def _shown(self) -> pd.DataFrame:
        shown = pd.DataFrame(self, copy=True)
        for name in ("p_value", "p_adjusted"):
            if name in shown and "reps" in self.attrs:
                bound = f"<{1 / self.attrs['reps']:.2g}"
                shown[name] = [f"{p:.4g}" if p else bound for p in shown[name]]
        return shown

    def __repr__(self) -> str:
        return f"{self._shown()!r}\n{textwrap.fill(self.attrs.get('note', ''), 80)}"

    def _repr_html_(self) -> str | None:
        rows = self._shown()._repr_html_()
        return rows and f"{rows}<p>{html.escape(self.attrs.get('note', ''))}</p>"
