"""Both peers read fields with ecCodes through these functions.

The peers take shapes, chunks and codecs from our stores, so that all sides do the same compression. They keep
no `present`, derive no rain and have no view by valid time.
"""

import json
import tarfile

import eccodes
import numpy as np

MISSING = 1e30


def create_arrays(output, stores):
    """Create empty arrays like those of our stores, and return their folders.

    The key of each is its discipline, category, number and type of surface.
    """
    folders = {}
    for store in stores:
        documents = json.loads((store / "zarr.json").read_text())["consolidated_metadata"]["metadata"]
        for name, document in documents.items():
            attributes = document["attributes"]
            if "grib_number" in attributes and name != "precipitation":
                (folder := output / store.name / name).mkdir(parents=True)
                (folder / "zarr.json").write_text(json.dumps(document))
                codes = ("discipline", "category", "number", "surface_type")
                folders[tuple(attributes[f"grib_{code}"] for code in codes)] = folder
    return folders


def identify(handle):
    keys = ("discipline", "parameterCategory", "parameterNumber", "typeOfFirstFixedSurface")
    return tuple(eccodes.codes_get_long(handle, key) for key in keys)


def locate(handle, key, axes):
    """Return a field's position on the lead axis and its index in the shard.

    `axes` has the labels along each dimension.
    """
    hours = eccodes.codes_get_long(handle, "lengthOfTimeRange" if key[:3] == (0, 1, 8) else "forecastTime")
    sign = {2: -1, 3: 1}.get(eccodes.codes_get_long(handle, "typeOfEnsembleForecast"), 0)
    index = [axes["member"].index(sign * eccodes.codes_get_long(handle, "perturbationNumber"))]
    if key[3] == 100:
        index.append(axes["level"].index(eccodes.codes_get_long(handle, "scaledValueOfFirstFixedSurface")))
    return axes["lead_time"].index(3600 * hours), tuple(index)


def axis_folders(store):
    return {name: store / name for name in ("lead_time", "member", "level") if (store / name).exists()}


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


def radar_handles(path):
    with tarfile.open(path) as tar:
        for member in tar:
            message = bytearray(tar.extractfile(member).read())
            # ecCodes has no template 4.50008, so call it 4.8, which starts the same way.
            message[116:118] = b"\x00\x08"
            yield (handle := eccodes.codes_new_from_message(bytes(message)))
            eccodes.codes_release(handle)
