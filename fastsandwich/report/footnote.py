"""A DataFrame with a footnote that says how its figures were made."""

import html
import textwrap

import pandas as pd


class FootnotedTable(pd.DataFrame):
    """Prints `attrs["note"]` under its rows."""

    def _shown(self) -> pd.DataFrame:
        """Return the rows as they are to be printed."""
        return pd.DataFrame(self, copy=True)

    def __repr__(self) -> str:
        return f"{self._shown()!r}\n{textwrap.fill(self.attrs.get('note', ''), 80)}"

    def _repr_html_(self) -> str | None:
        rows = self._shown()._repr_html_()
        return rows and f"{rows}<p>{html.escape(self.attrs.get('note', ''))}</p>"
