"""Compiled loops on float64 and integer arrays. Rows run along the last axis."""

import hashlib
from collections.abc import Callable
from functools import cache
from importlib.resources import files
from typing import Any, TypeVar, cast

import numba

from fastsandwich.errors import warn

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    # Sums may be reordered so that they vectorise; NaN and inf keep their meaning.
    "fastmath": {"reassoc", "contract"},
}


@cache
def _sources_digest() -> str:
    """Return a digest of every kernel's source."""
    digest = hashlib.sha256()
    for source in sorted(files(__name__).iterdir(), key=lambda source: source.name):
        if source.name.endswith(".py"):
            digest.update(source.read_bytes())
    return digest.hexdigest()[:12]


@cache
def _warn_of_no_cache() -> None:
    warn(
        "The compiled kernels cannot be stored, as neither the package's folder nor your cache "
        "folder is writable, so every run compiles them again. Set the environment variable "
        "NUMBA_CACHE_DIR to a writable folder."
    )


def kernel(function: Function) -> Function:
    """Compile on first use, release the GIL, and store the machine code on disk."""
    # A kernel's machine code holds that of the kernels it calls, but Numba watches its own file
    # alone. It names the stored code after the function, so the name carries all the sources.
    function.__qualname__ += f"_{_sources_digest()}"
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        _warn_of_no_cache()
        return cast(Function, numba.njit(**_OPTIONS)(function))
