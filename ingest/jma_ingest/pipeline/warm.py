"""Loading or compiling every kernel now, so that the first delivery does not wait for it."""

import numpy as np

from jma_kernels.bitmap import spread_values
from jma_kernels.complex_packing import Groups, unpack_complex
from jma_kernels.run_length import fill_runs, paint_tile_row, read_runs
from jma_kernels.simple import unpack_simple
from jma_kernels.tiles import cut_tile, split_planes
from jma_kernels.types import Scaling


def warm_kernels() -> None:
    data, out, tile = np.zeros(9, np.uint8), np.zeros(1, np.float32), np.zeros((1, 1, 1), np.uint32)
    runs = read_runs(data, 8, 1, out, 1)
    fill_runs(runs, out)
    paint_tile_row(runs, 0, tile)
    unpack_simple(data, 8, Scaling(0.0, 0, 0), out)
    unpack_complex(data, Groups(0, 0, 1, 0, 0, 0, 0, 1, 0), Scaling(0.0, 0, 0), out)
    spread_values(data, 0, out)
    cut_tile(tile, 0, 0, tile)
    split_planes(tile, np.zeros((4, 1), np.uint8))
