"""The one place that decides how kernels are compiled."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"nogil": True, "error_model": "numpy"}

# Numba's cache watches only a kernel's own file, and ignores the bounds-check switch.
# Both go into the name under which a kernel is cached.
_CACHE_TAG = zlib.crc32(
    Path(__file__).read_bytes()
    + Path(__file__).with_name("bits.py").read_bytes()
    + repr(numba.config.BOUNDSCHECK).encode()
)


def kernel(function: Function) -> Function:
    """Compile on first call: serial, without the GIL, cached on disk where some folder is writable."""
    function.__qualname__ += f"_{_CACHE_TAG:08x}"
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # a read-only install and no home folder
        return cast(Function, numba.njit(**_OPTIONS)(function))


def helper(function: Function) -> Function:
    """A function that only kernels call. It lives in their file or in `bits.py`."""
    return cast(Function, numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function))
