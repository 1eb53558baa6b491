"""What a careful user would write: ecCodes decodes, and zarr-python writes whole shards.

    python peer.py INPUT OUTPUT LIKE...

It takes its shapes, chunks and codecs from the stores LIKE, so that both sides do the same compression.
It keeps no `present`, derives no rain and has no view by valid time.
"""

import json
import os
import sys
import tarfile
from pathlib import Path

import eccodes
import numpy as np
import zarr

MISSING = 1e30


def open_arrays(output, stores):
    """By (discipline, category, number, type of surface)."""
    arrays = {}
    for store in stores:
        for name, document in json.loads((store / "zarr.json").read_text())["consolidated_metadata"][
            "metadata"
        ].items():
            attributes = document["attributes"]
            if "grib_number" in attributes and name != "precipitation":
                folder = output / store.name / name
                folder.mkdir(parents=True)
                (folder / "zarr.json").write_text(json.dumps(document))
                key = tuple(
                    attributes[f"grib_{code}"]
                    for code in ("discipline", "category", "number", "surface_type")
                )
                arrays[key] = zarr.open_array(folder, mode="r+")
    return arrays


def identify(handle):
    keys = ("discipline", "parameterCategory", "parameterNumber", "typeOfFirstFixedSurface")
    return tuple(eccodes.codes_get_long(handle, key) for key in keys)


def decode(handle, shape):
    masked = (
        eccodes.codes_get_long(handle, "bitmapPresent")
        or eccodes.codes_get(handle, "packingType") == "grid_run_length"
    )
    eccodes.codes_set(handle, "missingValue", MISSING)
    values = eccodes.codes_get_values(handle).astype(np.float32).reshape(shape)
    if masked:
        values[values == np.float32(MISSING)] = np.nan
    return values


def load_radar(folder, arrays):
    for step, path in enumerate(sorted(folder.iterdir())):
        with tarfile.open(path) as tar:
            for member in tar:
                message = bytearray(tar.extractfile(member).read())
                message[116:118] = b"\x00\x08"  # ecCodes has no template 4.50008, which starts like 4.8
                handle = eccodes.codes_new_from_message(bytes(message))
                array = arrays[identify(handle)]
                array[step] = decode(handle, array.shape[-2:])
                eccodes.codes_release(handle)


def load_ensemble(path, arrays, store):
    group = zarr.open_group(store, mode="r")
    leads, members = (
        {int(label): at for at, label in enumerate(group[name][:])} for name in ("lead_time", "member")
    )
    levels = group["level"][:].tolist() if "level" in group else []
    shards = {}  # fields come in no set order, so nothing is complete before the end
    eccodes.codes_grib_multi_support_on()
    with path.open("rb") as file:
        while handle := eccodes.codes_grib_new_from_file(file):
            key = identify(handle)
            is_total = key[:3] == (0, 1, 8)
            lead = leads[
                3600 * eccodes.codes_get_long(handle, "lengthOfTimeRange" if is_total else "forecastTime")
            ]
            sign = {2: -1, 3: 1}.get(eccodes.codes_get_long(handle, "typeOfEnsembleForecast"), 0)
            index = [members[sign * eccodes.codes_get_long(handle, "perturbationNumber")]]
            if key[3] == 100:
                index.append(levels.index(eccodes.codes_get_long(handle, "scaledValueOfFirstFixedSurface")))
            if (key, lead) not in shards:
                shards[key, lead] = np.full(arrays[key].shape[2:], np.nan, np.float32)
            shards[key, lead][tuple(index)] = decode(handle, arrays[key].shape[-2:])
            eccodes.codes_release(handle)
    for (key, lead), values in shards.items():
        arrays[key][0, lead] = values


def main(source, output, *stores):
    arrays = open_arrays(output, stores)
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
