"""numba's settings. Importing this takes half a second, so only large problems do."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

F = TypeVar("F", bound=Callable[..., Any])

# Sums may be reordered, which is the same on every run; NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "_nrt": False,  # no counting of references to slices; a kernel then cannot allocate
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract"},
}


class _Cache(FunctionCache):
    """numba's cache, made to ignore a full disk or a damaged entry: it only saves time."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # a file that was cut short can fail to unpickle in any way
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)


def compiled(function: F) -> F:
    kernel = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError, OSError):  # there is no folder in which to keep it
        kernel._cache = _Cache(function)
    return kernel


def inner(function: F) -> F:
    """A function that only kernels call. With no way in from Python, it compiles sooner."""
    options: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True, "forceinline": True}
    return cast(F, numba.njit(**options)(function))
