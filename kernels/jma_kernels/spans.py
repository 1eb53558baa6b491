"""Read many spans of a file in one call.

In Python, taking the GIL back after each span would cost more than reading it.
"""

import numpy as np

from jma_kernels.bits import pread
from jma_kernels.jit import kernel
from jma_kernels.types import Integers, Octets, Writable


def read_spans(file: int, offsets: Integers, sizes: Integers, out: Octets) -> bool:
    """Read the spans into `out`, one after another. Return False if a read fails or comes back short."""
    if offsets.size != sizes.size or np.any(sizes < 0) or sizes.sum() > out.size:
        raise ValueError("the spans do not fit")
    return bool(_read(file, offsets, sizes, out))


@kernel
def _read(file: int, offsets: Integers, sizes: Integers, out: Writable[Octets]) -> int:
    done = 0
    for span in range(sizes.size):
        if pread(file, out, done, sizes[span], offsets[span]) != sizes[span]:
            return False
        done += sizes[span]
    return True
