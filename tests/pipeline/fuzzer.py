"""Send mutated files through the whole pipeline: python -m tests.pipeline.fuzzer COUNT FOLDER [SEED]"""

import faulthandler
import gzip
import json
import logging
import random
import resource
import shutil
import sys
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

import numpy as np

import jma_ingest
from jma_config.settings import load_settings
from jma_ingest.errors import DeliveryError
from jma_ingest.read.grib import read_fields
from jma_ingest.synthetic import grib1, guidance_csv
from jma_ingest.synthetic.grib2 import Surface, message
from jma_ingest.synthetic.packing import Complex, RunLength, Simple
from tests import small
from tests.deliveries import JAPAN_SURFACE, RUN, named, write

BATCH = 100


def originals():
    noise = np.random.default_rng(0).normal(280, 5, (6, 8))
    holed = np.where(noise > 284, np.nan, noise)
    field = next(small.ensemble_fields(0, [0], [0]))
    packings = [
        Simple(12),
        Complex(),
        Complex(1, group=5, uneven=True, missing=2),
        RunLength(tuple(range(275, 285)), bits=4),
    ]
    variety = [
        replace(field, values=holed, packing=packing, member=member)
        for member, packing in enumerate(packings, -1)
    ]
    statistic = replace(
        field, member=None, derived=4, period=timedelta(5), lead=timedelta(5), surface=Surface.pressure(500)
    )
    patch = replace(small.GRID, north=50, south=37.5, west=120, east=137.5)
    name, text = guidance_csv(RUN, 1, leads=[timedelta(0)])
    return [
        (named(RUN, small.RADAR), small.frame_bytes(0, values=np.floor(holed / 4))),
        (named(RUN, JAPAN_SURFACE), message(RUN, variety)),
        (named(RUN, JAPAN_SURFACE), message(RUN, small.ensemble_fields(0, [3, 6], [1]))),
        (named(RUN, "GSM_GPV_Rgl_FD0000_grib2.bin"), message(RUN, [statistic])),
        (named(RUN, "EPS1_GPV_Rgl_Eem_grib.bin"), grib1.message(RUN, grib1.Field(2, patch, holed, 2, 8))),
        (named(RUN, "RDR_JMAGPV__grib2.tar"), small.tar_bytes(0)[:4096]),
        (named(RUN, "RDR_JMAGPV__grib2.tar"), gzip.compress(small.tar_bytes(0), mtime=0)),
        (name, "".join(text.splitlines(keepends=True)[:3]).encode()),
    ]


def mutate(chance, content):
    data = bytearray(content)
    for _ in range(chance.choice([1, 1, 1, 2, 5])):
        at, size = chance.randrange(len(data) or 1), chance.choice([1, 1, 2, 4])
        kind = chance.random()
        if kind < 0.35:
            data[at : at + 1] = bytes([byte ^ 1 << chance.randrange(8) for byte in data[at : at + 1]])
        elif kind < 0.85:
            data[at : at + size] = chance.choice(
                [bytes(size), b"\xff" * size, b"\x80" + bytes(size - 1), chance.randbytes(size), b"9" * size]
            )
        elif kind < 0.9:
            del data[at:]
        elif kind < 0.95:
            del data[at : at + chance.randrange(40)]
        else:
            data[at:at] = data[chance.randrange(len(data) or 1) :][: chance.randrange(90)]
    return data


def main(count, folder, seed=0):
    resource.setrlimit(resource.RLIMIT_DATA, (10**9, 10**9))
    logging.disable()
    chance = random.Random(seed)
    sound_files = originals()
    verdicts = Counter()
    settings = write(folder / "small.toml", small.SETTINGS.encode())
    catalog = load_settings(settings).catalog
    for number, (name, content) in enumerate(sound_files):
        assert jma_ingest.load(
            write(folder / str(number) / name, content), folder / "sound", config=settings
        ).stored
    for _ in range(count // BATCH):
        faulthandler.dump_traceback_later(120, exit=True)
        for number in range(BATCH):
            name, content = chance.choice(sound_files)
            path = write(folder / "batch" / str(number) / name, mutate(chance, content))
            with suppress(DeliveryError):
                for field in read_fields(path, catalog):
                    assert not np.isinf(field.values).any()
        report = jma_ingest.load(folder / "batch", folder / "stores", config=settings)
        verdicts.update(
            {
                "stored": report.stored + report.superseded,
                "ignored": len(report.ignored),
                "failed": len(report.failed + report.held),
            }
        )
        shutil.rmtree(folder / "batch")
        shutil.rmtree(folder / "stores")
    print(json.dumps(verdicts))


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]), *map(int, sys.argv[3:]))
