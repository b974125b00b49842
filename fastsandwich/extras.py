"""Import an optional dependency, or say how to install it."""

from importlib import import_module
from types import ModuleType

from fastsandwich.errors import FastSandwichError


def require(module: str, extra: str) -> ModuleType:
    """Return the module, which the named extra provides."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0].replace("_", "-")
        requirement = '"dask[dataframe,distributed]"' if extra == "dask" else package
        raise FastSandwichError(
            f"This needs {package}, from the {extra!r} extra. Run: pip install {requirement}  "
            f'(or, in a checkout: pip install ".[{extra}]")'
        ) from error
