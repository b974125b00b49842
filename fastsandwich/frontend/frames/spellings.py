"""Labels that are numbers in one part of the data and text in another."""

import re
from collections import defaultdict
from decimal import Decimal

import pandas as pd

from fastsandwich.errors import FastSandwichError, listing

_DIGITS = re.compile(r"-?[0-9]+(\.[0-9]+)?")


def called(name: object) -> str:
    """Return how a message refers to a column of labels, which may have no name."""
    return "a factor" if name is None else repr(name)


def _value(text: str) -> Decimal | float:
    """Return the number that a reader would have made of the text: exact if it is whole."""
    exact = Decimal(text)
    return exact if exact == exact.to_integral_value() else float(text)


def respelt(labels: pd.Index, among: pd.Index, name: object) -> pd.Index:
    """Return the labels, each number replaced by the text in `among` that spells it, if any."""
    spellings = defaultdict(set)
    for label in among.tolist():
        if isinstance(label, str) and _DIGITS.fullmatch(label):
            spellings[_value(label)].add(label)

    def spell(label: object) -> object:
        found = spellings.get(label, {label})  # type: ignore[call-overload]
        if len(found) > 1:
            raise FastSandwichError(
                f"The number {label} among the labels of {called(name)} may stand for any of "
                f"{listing(sorted(found))}. Read the column as text throughout, with --text "
                "(in Python, text= or astype)."
            )
        return next(iter(found))

    return pd.Index([spell(label) for label in labels.tolist()], dtype=object, tupleize_cols=False)
