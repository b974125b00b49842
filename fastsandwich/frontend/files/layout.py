"""Where the table stands among a file's rows: under its titles, and above its notes."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import chain

from fastsandwich.errors import FastSandwichError, warn
from fastsandwich.frontend.files.numerals import is_number

Row = Sequence[str]
_NOTE = re.compile(r"(sources?|notes?|data from database|last updated?)\s*:", re.IGNORECASE)


def is_blank(row: Row) -> bool:
    """Return whether no cell of the row is filled."""
    return not any(cell.strip() for cell in row)


def usual_width(rows: Sequence[Row]) -> tuple[int, int]:
    """Return the commonest number of cells in a row that is not blank, and how many have it."""
    widths = Counter(len(row) for row in rows if not is_blank(row))
    return max(widths.items(), key=lambda item: item[::-1], default=(0, 0))


def find_header(rows: Sequence[Row]) -> int:
    """Return the position of the header: the first row that spans the table and is mostly full."""
    width = usual_width(rows)[0]
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    fullest = max(filled, default=0)
    for i, row in enumerate(rows):
        comment = bool(row) and row[0].startswith("# ")
        # pandas leaves the cell above its index empty, which is half of a table of one column.
        unnamed_index = len(row) == 2 and filled[i] == 1 and not row[0].strip()
        unnamed_index = unnamed_index and any(map(is_number, chain(*rows[i + 1 : i + 2])))
        if len(row) < width or comment or (2 * filled[i] <= fullest and not unnamed_index):
            continue
        numeric = [is_number(cell) for cell in row if cell.strip()]
        # R's row names, or a separator that ends each row, leave the header one cell short.
        if i and any(numeric) and len(rows[i - 1]) == width - 1:
            return i - 1
        if all(numeric):
            raise FastSandwichError("The table has no header. Add a row of column names on top.")
        return i
    raise FastSandwichError("No table with a header was found in the file. Check --sep.")


def count_footer(last_rows: Sequence[Row], width: int) -> int:
    """Return how many of the last rows are blank or notes, such as the World Bank's source.

    A note fills the first cell alone. It follows a blank row, or begins as notes do.
    """
    footer = 0
    for count, row in enumerate(reversed(last_rows), 1):
        if is_blank(row):
            footer = count
        elif width < 2 or is_number(row[0]):
            break
        elif _NOTE.match(row[0].strip()) and (len(row) < width or is_blank(row[1:])):
            footer = count
        elif not is_blank(row[1:]):
            break
    return footer


def warn_of_totals(last_row: Row) -> None:
    """Warn if the last row looks like a spreadsheet's totals, which would count as data."""
    if {cell.strip(" :").lower() for cell in last_row} & {"total", "totals", "grand total"}:
        warn("The last row is labelled as a total, and is read as data. Delete it if it is one.")
