"""The pool peer is the best that a user could write for several cores.

In each process of a pool, ecCodes decodes and tensorstore writes and syncs. An ensemble's one message is cut
into fields, which are dealt out by shard.

Usage: python pool.py INPUT OUTPUT LIKE...
"""

import mmap
import multiprocessing
import sys
from collections import defaultdict
from functools import cache, partial
from pathlib import Path

import eccodes
import numpy as np
import tensorstore
from fields import axis_folders, create_arrays, decode, identify, locate, radar_handles


@cache
def opened(folder):
    return tensorstore.open({"driver": "zarr3", "kvstore": f"file://{folder}"}).result()


@cache
def mapped(path):
    with path.open("rb") as file:
        return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)


@cache
def axes_of(store):
    return {name: opened(folder).read().result().tolist() for name, folder in axis_folders(store).items()}


def load_tars(folders, steps):
    writes = []
    for step, path in steps:
        for handle in radar_handles(path):
            array = opened(folders[identify(handle)])
            values = decode(handle, array.shape[-2:])
            writes.append(array[step].write(values, can_reference_source_data_indefinitely=True))
    for write in writes:
        write.result()


def fields_by_shard(data):
    """Return the fields of each shard, the fullest shard first. A field is the slices of its sections."""
    shards, sections, offset = defaultdict(list), {}, 16
    while offset < len(data) - 4:
        size, number = int.from_bytes(data[offset : offset + 4]), data[offset + 4]
        if not (number == 6 and data[offset + 5] == 254):  # 254 calls for the previous bitmap.
            sections[number] = slice(offset, offset + size)
        if number == 7:
            product = data[sections[4]]
            # The fields of one shard have the same section 4, but for the level and the member.
            shards[product[:23] + product[36:]].append(list(sections.values()))
        offset += size
    return sorted(shards.values(), key=len, reverse=True)


def load_shard(path, folders, store, fields):
    data, values = mapped(path), None
    for sections in fields:
        body = b"".join(data[section] for section in sections)
        handle = eccodes.codes_new_from_message(data[:8] + (len(body) + 20).to_bytes(8) + body + b"7777")
        lead, index = locate(handle, key := identify(handle), axes_of(store))
        array = opened(folders[key])
        if values is None:
            values = np.full(array.shape[2:], np.nan, np.float32)
        values[index] = decode(handle, array.shape[-2:])
        eccodes.codes_release(handle)
    array[0, lead].write(values, can_reference_source_data_indefinitely=True).result()


def main(source, output, *stores):
    folders = create_arrays(output, stores)
    if source.is_dir():
        steps = list(enumerate(sorted(source.iterdir())))
        work, tasks = partial(load_tars, folders), [steps[at : at + 4] for at in range(0, len(steps), 4)]
    else:
        work, tasks = partial(load_shard, source, folders, stores[0]), fields_by_shard(mapped(source))
    with multiprocessing.get_context("fork").Pool() as pool:
        pool.map(work, tasks, chunksize=1)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
