"""A DataFrame with a footnote that says how its figures were made."""

import html
import textwrap

import pandas as pd

from fastsandwich.report.formats import printable


class FootnotedTable(pd.DataFrame):
    """Prints `attrs["note"]` under its rows."""

    def _shown(self) -> pd.DataFrame:
        """Return the rows as they are to be printed."""
        return pd.DataFrame(self, copy=True)

    def __repr__(self) -> str:
        # Every column is shown: to fit a narrow terminal, pandas would drop the p values.
        rows = self._shown().to_string(max_rows=pd.get_option("display.max_rows"))
        return printable(f"{rows}\n{textwrap.fill(self.attrs.get('note', ''), 80)}")

    def _repr_html_(self) -> str | None:
        rows = self._shown()._repr_html_()
        return rows and f"{rows}<p>{html.escape(self.attrs.get('note', ''))}</p>"
