"""Two small real data sets, from R's AER package. README.md in this folder has the credits."""

from importlib.resources import files

import pandas as pd

__all__ = ["caschools", "cps1985"]


def _read(name: str) -> pd.DataFrame:
    with files(__name__).joinpath(f"{name}.csv").open("rb") as file:
        return pd.read_csv(file)


def cps1985() -> pd.DataFrame:
    """Return 534 workers from the May 1985 Current Population Survey (Berndt 1991).

    `wage` is in dollars an hour, `education` and `experience` in years, and `female` is 0 or 1.

    >>> cps1985().shape
    (534, 12)
    """
    return _read("cps1985")


def caschools() -> pd.DataFrame:
    """Return 420 Californian school districts in 45 counties (Stock and Watson 2007).

    `score` is (read + math)/2, `STR` is students/teachers, and `english` is the percentage of
    students who are learning English.

    >>> caschools().shape
    (420, 16)
    """
    return _read("caschools")
