"""Reading many spans of a file at once. Taking the GIL back after each would cost more than the read."""

import numpy as np

from jma_kernels.bits import pread
from jma_kernels.jit import kernel
from jma_kernels.types import Integers, Octets, Writable


def read_spans(file: int, offsets: Integers, sizes: Integers, out: Octets) -> bool:
    """One after another into `out`. False if a read failed or came back short."""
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
