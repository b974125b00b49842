"""What people write in place of a number, or beside one."""

# Not pandas' list, in which a category called "None" is missing.
_WORDS = ("", ".", "NA", "N/A", "n/a", "na", "NaN", "nan", "NULL", "null", "<NA>")
_SPREADSHEET_ERRORS = ("#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?", "#NULL!")
MISSING = frozenset(_WORDS + _SPREADSHEET_ERRORS)

# The World Bank's dots, and Eurostat's colon with its flags. Among words they could be labels.
_AGENCIES = ("..", "...", "…", ":", *(f": {flag}" for flag in "bcdenpuz"))
MISSING_NUMBER = MISSING | frozenset(_AGENCIES)

SIGNS = "%$€£¥₹₩₽₺₪"
