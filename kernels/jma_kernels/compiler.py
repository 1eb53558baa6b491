"""Decide how kernels are compiled. No other module calls `numba.njit`."""

import inspect
import logging
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Annotated, Any, get_args, get_origin

import numba
import numpy as np
from numba.extending import register_jitable

from jma_kernels import intrinsics  # noqa: F401 (importing it tells Numba how to compile the primitives)
from jma_kernels.cache import cache_folders, guarded
from jma_kernels.sources import source_of

Compiled = Callable[..., int]

log = logging.getLogger("jma_ingest.kernels")


def register_helper(function: Callable[..., Any], counts_references: bool) -> None:
    """Let kernels call a plain Python function. It is compiled into each of them."""
    # `_nrt` is a private option, which Numba's own helpers use too.
    register_jitable(error_model="numpy", forceinline=True, _nrt=counts_references)(function)


def compile_kernel(function: Compiled) -> Compiled:
    """Compile a kernel, or read it from Numba's cache. Nothing that is wrong with the cache can stop this."""
    if numba.config.DISABLE_JIT:
        return function
    signature = _signature(function)
    module = Path(function.__code__.co_filename)
    source = source_of(module)
    if source is None:
        _warn_once("the kernels' source has changed or gone since this process started, so no cache is used")
        return _compiled(_dispatcher(function, cache=False), signature)

    # Numba's cache does not tell code with bounds checks from code without them.
    variant = source + repr(numba.config.BOUNDSCHECK).encode()
    refusal = "there is no folder for the kernel cache"
    for folder in cache_folders(f"{module.stem}.{function.__name__}", variant):
        try:
            with guarded(folder, _warn_once):
                return _compiled(_dispatcher_cached_in(folder, function), signature)
        except OSError as error:
            refusal = f"the kernel cache in {folder.parent} takes no writes: {error.strerror or error}"
    _warn_once(f"{refusal}; kernels are compiled at each start")
    return _compiled(_dispatcher(function, cache=False), signature)


def _dispatcher(function: Compiled, *, cache: bool) -> Any:
    return numba.njit(cache=cache, nogil=True, error_model="numpy")(function)


def _dispatcher_cached_in(folder: Path, function: Compiled) -> Any:
    """Return a dispatcher whose cache is in this folder. Raise OSError if Numba cannot write there."""
    # Numba reads this setting only while it makes a dispatcher, so other libraries keep their own caches.
    usual = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder)
    try:
        dispatcher = _dispatcher(function, cache=True)
    except RuntimeError as error:
        raise OSError("Numba cannot use it") from error
    finally:
        numba.config.CACHE_DIR = usual
    if not Path(dispatcher.stats.cache_path).is_relative_to(folder):  # It has fallen back on another folder.
        raise OSError("Numba cannot use it")
    return dispatcher


def _compiled(dispatcher: Any, signature: Any) -> Compiled:
    """Compile the one signature, and have calls with any other types refused."""
    dispatcher.compile(signature)
    dispatcher.disable_compile()
    compiled: Compiled = dispatcher
    return compiled


def _signature(function: Compiled) -> Any:
    parameters = inspect.signature(function).parameters.values()
    return numba.int64(*(_numba_type(parameter.annotation) for parameter in parameters))


def _numba_type(annotation: Any) -> Any:
    """Return Numba's type for `int`, for an array such as `Words`, or for `Writable[Words]`.

    An array of records is annotated with its dtype, as in `Annotated[NDArray[np.void], MOVE]`.
    """
    if annotation is int:
        return numba.int64
    element, *notes = get_args(annotation) if get_origin(annotation) is Annotated else [annotation]
    is_writable = any(isinstance(note, str) for note in notes)
    element = next((note for note in notes if isinstance(note, np.dtype)), element)
    while get_args(element):  # How deep the element's type lies depends on NumPy's version.
        element = get_args(element)[-1]
    return numba.types.Array(numba.from_dtype(np.dtype(element)), 1, "C", readonly=not is_writable)


@cache
def _warn_once(message: str) -> None:
    log.warning("%s", message)
