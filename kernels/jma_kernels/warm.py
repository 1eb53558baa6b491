"""Load or compile every kernel that ingestion uses, so that the first delivery need not wait."""

from jma_kernels import bitmap, complex_packing, run_length, simple, spans, tiles
from jma_kernels.jit import kernel


def warm_kernels() -> None:
    for module in (bitmap, complex_packing, run_length, simple, spans, tiles):
        for each in vars(module).values():
            if isinstance(each, kernel):
                each.compiled()
