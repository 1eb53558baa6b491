"""Provide the benchmarks' input. Generated files are kept in .bench/ for the next time."""

import itertools
import os
import shutil
import sys
from datetime import timedelta
from functools import cache
from pathlib import Path

from jma_ingest.synthetic import generate
from tests.deliveries import MEPS, MOSAIC, RADAR_1KM, RADAR_TAR, RUN, SAMPLES, hours, retimed
from tests.processes import SECOND_RELEASE, release_in

REAL = SAMPLES.is_dir()
KEPT = Path(".bench/real" if REAL else ".bench/generated").resolve()
SCRATCH = Path(".bench/scratch").resolve()
THIS_RELEASE = "this release"
_numbers = itertools.count()


def scratch():
    """Return a new, empty folder. Earlier ones stay until `clear` deletes them."""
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


@cache
def releases():
    """Map this release and an earlier one to the environments in which our command runs them.

    The earlier one is the commit in the variable AGAINST, or else the last release if git has it.
    """
    chosen = os.environ.get("AGAINST")
    folder = Path(".bench/earlier_release").resolve()
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    earlier = release_in(folder, chosen or SECOND_RELEASE)
    if chosen and not earlier:
        sys.exit(f"AGAINST: git has no commit {chosen}")
    return {THIS_RELEASE: {}} | ({chosen or "the last release": earlier} if earlier else {})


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
    """Return a folder that holds the same radar tar for every ten minutes, with its times rewritten."""

    def make(folder):
        for step in range(144 * days):
            retimed(radar_tar(), RUN + timedelta(minutes=10 * step), folder)

    return kept(f"radar_{days}d", make)


def japan_runs(count):
    def make(folder):
        for number in range(count):
            generate("epsg_japan_surface", RUN + timedelta(hours=12 * number), folder, full=True)

    return kept(f"japan_{count}", make)


def loads():
    """Yield the title of each load, its file or folder, and the names of the stores that it fills."""
    yield "a day of radar tars (144)", radar_days(1), ["radar_1km", "radar_echo_top"]
    for title, product in (
        ("global", "epsg_global"),
        ("Japan surface", "epsg_japan_surface"),
        ("wave", "wave_ensemble"),
    ):
        file = generated(product, full=True)
        yield f"{title} ensemble file ({file.stat().st_size / 1e6:.0f} MB)", file, [product]
