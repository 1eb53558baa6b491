"""The benchmarks' input. Generated files are kept in .bench/ for the next run."""

import itertools
import shutil
from datetime import timedelta
from pathlib import Path

from jma_ingest.synthetic import generate
from tests.deliveries import MEPS, MOSAIC, RADAR_1KM, RADAR_TAR, RUN, SAMPLES, hours, retimed

REAL = SAMPLES.is_dir()
KEPT = Path(".bench/real" if REAL else ".bench/generated").resolve()
SCRATCH = Path(".bench/scratch").resolve()
_numbers = itertools.count()


def scratch():
    """A folder of its own for the caller. The one before is deleted only by `clear`."""
    folder = SCRATCH / str(next(_numbers))
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    return folder


def clear():
    shutil.rmtree(SCRATCH, ignore_errors=True)


def kept(name, make):
    if not (KEPT / name).exists():
        make(partial := scratch())
        KEPT.mkdir(parents=True, exist_ok=True)
        partial.rename(KEPT / name)
    return KEPT / name


def generated(product, **options):
    name = product + "_full" * bool(options.get("full"))
    return min(kept(name, lambda folder: generate(product, RUN, folder, **options)).iterdir())


def radar_tar():
    return SAMPLES / RADAR_TAR if REAL else generated("radar_tar")


def radar_frame():
    return SAMPLES / RADAR_1KM if REAL else generated("radar_1km")


def meps():
    return SAMPLES / MEPS if REAL else generated("meps_pressure", leads=hours(0), members=[0])


def mosaic():
    return SAMPLES / MOSAIC if REAL else generated("radar_250m", full=True)


def radar_days(days):
    """The same tar every ten minutes, with its times rewritten."""

    def make(folder):
        for step in range(144 * days):
            retimed(radar_tar(), RUN + timedelta(minutes=10 * step), folder)

    return kept(f"radar_{days}d", make)


def loads():
    """(title, file or folder, stores)"""
    yield "a day of radar tars (144)", radar_days(1), ["radar_1km", "radar_echo_top"]
    for title, product in (
        ("global", "epsg_global"),
        ("Japan surface", "epsg_japan_surface"),
        ("wave", "wave_ensemble"),
    ):
        file = generated(product, full=True)
        yield f"{title} ensemble file ({file.stat().st_size / 1e6:.0f} MB)", file, [product]
