"""Define the types that kernels take, and the error with which they refuse bad data."""

import math
from typing import Annotated, Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

Octets = NDArray[np.uint8]
Floats = NDArray[np.float32]
Words = NDArray[np.uint32]
"""Words are float32 values seen as bits, so that NaN equals NaN."""
Integers = NDArray[np.int64]
Doubles = NDArray[np.float64]

Array = TypeVar("Array", bound=NDArray[Any])
Writable = Annotated[Array, "writable"]
"""`Writable[Floats]` marks an array that a kernel changes. The kernel's other arrays are read-only."""

NAN_WORD = 0x7FC00000
_FLOAT32_MAX = float(np.finfo(np.float32).max)


class PackingError(ValueError):
    """Packed data contradicts its own description."""


class Scaling(NamedTuple):
    """GRIB scales an integer by the formula `value = (reference + integer * 2**binary) / 10**decimal`."""

    reference: float
    binary: int
    decimal: int

    def factors(self, width: int) -> tuple[float, float, float, float]:
        """Return the terms of `(reference + step * integer) * multiplier / divisor`, in that order.

        A negative decimal scale multiplies, since 10 is exact in float64 and 0.1 is not. Raise PackingError
        if an integer of `width` bits could give a value outside the range of float32.
        """
        if abs(self.decimal) < 100 and (width == 0 or abs(self.binary) < 500):
            step = math.ldexp(1.0, self.binary) if width else 0.0
            multiplier = float(10 ** max(-self.decimal, 0))
            divisor = float(10 ** max(self.decimal, 0))
            if (abs(self.reference) + step * (2**width - 1)) * multiplier / divisor <= _FLOAT32_MAX:
                return self.reference, step, multiplier, divisor
        raise PackingError(
            f"reference value {self.reference:g} with binary scale {self.binary} and decimal scale "
            f"{self.decimal} gives values outside the range of float32"
        )


def flat(array: NDArray[Any]) -> NDArray[Any]:
    """Return the same memory as one dimension, which is how kernels take it."""
    if not array.flags.c_contiguous:
        raise TypeError("a kernel needs a contiguous array")
    return array.ravel()


def check_output(out: Floats) -> None:
    if out.dtype != np.float32 or out.ndim != 1 or not out.flags.c_contiguous:
        raise TypeError("the output must be a contiguous 1-D float32 array")
