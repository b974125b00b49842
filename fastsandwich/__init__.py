"""Regression inference that stays honest in small samples and is fast at any size."""

from importlib import import_module
from typing import TYPE_CHECKING

from fastsandwich.errors import FastSandwichError, FastSandwichWarning

__version__ = "0.1.0"
__all__ = [
    "EWC",
    "Conley",
    "DriscollKraay",
    "FastSandwichError",
    "FastSandwichWarning",
    "Fit",
    "Fits",
    "KnownErrors",
    "NeweyWest",
    "datasets",
    "etable",
    "fit",
    "fit_arrays",
    "fit_many",
    "from_statsmodels",
    "read_table",
    "set_threads",
    "simulate",
]

if TYPE_CHECKING:
    from fastsandwich import datasets, simulate
    from fastsandwich.api import fit, fit_arrays, fit_many, from_statsmodels
    from fastsandwich.distribution.rules import KnownErrors
    from fastsandwich.fits import Fits
    from fastsandwich.frontend.files import read_table
    from fastsandwich.report.tables import etable
    from fastsandwich.result import Fit
    from fastsandwich.threads import set_threads
    from fastsandwich.variance.options import EWC, Conley, DriscollKraay, NeweyWest

# These load on first use, so that `fastsandwich --help` need not wait for NumPy and pandas,
# and so that the command line can report a bad setting in the environment.
_HOMES = {
    **dict.fromkeys(["Conley", "DriscollKraay", "EWC", "NeweyWest"], "variance.options"),
    "Fit": "result",
    "Fits": "fits",
    "KnownErrors": "distribution.rules",
    "datasets": "datasets",
    "etable": "report.tables",
    "fit": "api",
    "fit_arrays": "api",
    "fit_many": "api",
    "from_statsmodels": "api",
    "read_table": "frontend.files",
    "set_threads": "threads",
    "simulate": "simulate",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = import_module(f"{__name__}.{_HOMES[name]}")
    globals()[name] = module if name == _HOMES[name] else getattr(module, name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
