"""The script peer is what a careful user would write: ecCodes decodes, and zarr-python writes whole shards.

Usage: python script.py INPUT OUTPUT LIKE...
"""

import os
import sys
from pathlib import Path

import eccodes
import numpy as np
import zarr
from fields import axis_folders, create_arrays, decode, identify, locate, radar_handles


def load_radar(folder, arrays):
    for step, path in enumerate(sorted(folder.iterdir())):
        for handle in radar_handles(path):
            array = arrays[identify(handle)]
            array[step] = decode(handle, array.shape[-2:])


def load_ensemble(path, arrays, store):
    axes = {
        name: zarr.open_array(folder, mode="r")[:].tolist() for name, folder in axis_folders(store).items()
    }
    shards = {}  # Fields come in no set order, so no shard is complete before the end.
    eccodes.codes_grib_multi_support_on()
    with path.open("rb") as file:
        while handle := eccodes.codes_grib_new_from_file(file):
            lead, index = locate(handle, key := identify(handle), axes)
            if (key, lead) not in shards:
                shards[key, lead] = np.full(arrays[key].shape[2:], np.nan, np.float32)
            shards[key, lead][index] = decode(handle, arrays[key].shape[-2:])
            eccodes.codes_release(handle)
    for (key, lead), values in shards.items():
        arrays[key][0, lead] = values


def main(source, output, *stores):
    arrays = {
        key: zarr.open_array(folder, mode="r+") for key, folder in create_arrays(output, stores).items()
    }
    if source.is_dir():
        load_radar(source, arrays)
    else:
        load_ensemble(source, arrays, stores[0])
    for path in [output, *output.rglob("*")]:
        file = os.open(path, os.O_RDONLY)
        os.fsync(file)
        os.close(file)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
