"""The decorators `kernel` and `helper` declare the functions that Numba compiles.

They put off `numba.njit` until a kernel's first call, because importing Numba takes longer than most commands
that only read. `compiler.py` chooses Numba's options.
"""

import threading
from collections.abc import Callable
from functools import update_wrapper
from pathlib import Path
from typing import Any, Generic, ParamSpec, TypeVar

import numpy as np

from jma_kernels import sources

Function = TypeVar("Function", bound=Callable[..., Any])
Arguments = ParamSpec("Arguments")

_FRACTIONS = (float, np.floating)

_helpers: list[tuple[Callable[..., Any], bool]] = []
"""Each helper is listed with whether Numba is to count the references to its arrays."""
_compiling = threading.Lock()


def helper(function: Function) -> Function:
    """Declare a function that only kernels call. It must be in their module, or in this package."""
    _helpers.append((function, True))
    return function


def light_helper(function: Function) -> Function:
    """Declare a helper that neither makes nor returns an array, and so need not count references to any.

    That counting can cost more than a short loop over an array does.
    """
    _helpers.append((function, False))
    return function


class kernel(Generic[Arguments]):
    """Declare a function that Numba compiles, and that runs without the GIL.

    Its annotations are its signature. It takes integers and flat, contiguous arrays, and returns an integer.
    It may change only the arrays that are annotated as `Writable`. Other arguments raise TypeError.
    """

    def __init__(self, function: Callable[Arguments, int]) -> None:
        update_wrapper(self, function)
        sources.remember([Path(function.__code__.co_filename)])
        self._function = function
        self._compiled: Callable[Arguments, int] | None = None

    def __call__(self, *arguments: Arguments.args, **keywords: Arguments.kwargs) -> int:
        # Numba refuses other types itself, but it would cut a fraction to an integer. And its memory of the
        # arrays that it has seen leaves out their byte order, so it would misread one in the other order.
        for argument in (*arguments, *keywords.values()):
            if isinstance(argument, np.ndarray):
                if not argument.dtype.isnative:
                    raise TypeError("a kernel needs arrays in this machine's byte order")
            elif isinstance(argument, _FRACTIONS):
                raise TypeError(f"a kernel takes integers, and not {argument}")
        return (self._compiled or self.compiled())(*arguments, **keywords)

    def compiled(self) -> Callable[Arguments, int]:
        """Return Numba's dispatcher for this kernel, which is compiled or read from the cache if need be."""
        with _compiling:
            if self._compiled is None:
                from jma_kernels import compiler

                while _helpers:
                    compiler.register_helper(*_helpers.pop())
                self._compiled = compiler.compile_kernel(self._function)
            return self._compiled
