"""How the solver's functions are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])

_FAST_MATH = {"contract", "arcp", "reassoc", "nsz"}  # all but the flags that assume away NaN and infinity


def compiled(function: F) -> F:
    """Cached on disk where Numba finds a writable folder; otherwise compiled at every start."""
    options = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy", "forceinline": True}
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:
        return cast(F, numba.njit(**options)(function))
