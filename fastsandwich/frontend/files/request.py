"""What the caller of `read_table` asked for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from fastsandwich.errors import FastSandwichError, unknown
from fastsandwich.frontend.frames.marks import MISSING, MISSING_NUMBER

Pick = Callable[[list[str]], Sequence[str]]


@dataclass(frozen=True)
class Request:
    """The arguments of `read_table`. None leaves a thing to be detected."""

    columns: Sequence[str] | Pick | None
    sep: str | None
    decimal: str | None
    encoding: str | None
    sheet: str | None
    na: frozenset[str] | None
    text: tuple[str, ...]

    def pick(self, names: Sequence[str]) -> list[str]:
        """Return the columns to load, or raise if an argument names one that the file lacks."""
        chosen = self.columns(list(names)) if callable(self.columns) else self.columns
        known = set(names)
        for name in (*(() if chosen is None else chosen), *self.text):
            if name not in known:
                raise unknown("column", name, names)
        return list(names if chosen is None else chosen)

    def table_among(self, tables: Sequence[str]) -> str:
        """Return the table to read, of those in a workbook or a workspace."""
        if self.sheet is None and len(tables) > 1:
            raise FastSandwichError(
                f"The file has tables in {list(tables)}. Choose one with --sheet "
                "(in Python, sheet=)."
            )
        if self.sheet is not None and self.sheet not in tables:
            raise unknown("sheet", self.sheet, tables)
        return tables[0] if self.sheet is None else self.sheet

    @property
    def missing(self) -> frozenset[str]:
        """The marks for a missing value in any column. An empty cell is always one."""
        return MISSING if self.na is None else self.na | {""}

    @property
    def missing_number(self) -> frozenset[str]:
        """The marks for a missing value in a column of numbers."""
        return MISSING_NUMBER if self.na is None else self.missing
