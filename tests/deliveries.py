"""Real and generated deliveries, for the tests and the benchmarks."""

import io
import os
import struct
import sys
import tarfile
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np

from jma_ingest.synthetic.grib2 import Field, Grid, message

COMMAND = str(Path(sys.executable).with_name("jma-ingest"))
SAMPLES = Path(os.environ.get("JMA_SAMPLES") or Path(__file__).parents[2] / "shared" / "samples")
RADAR_TAR = "jma/Z__C_RJTD_20220808000000_RDR_JMAGPV__grib2.tar"
RADAR_1KM = "jma/Z__C_RJTD_20220808000000_RDR_JMAGPV_Ggis1km_Prr10lv_ANAL_grib2.bin"
MEPS = "jma/Z__C_RJTD_20190605000000_MEPS_GPV_Rjp_L-pall_FH00-15_grib2.bin"
MOSAIC = "jma/Z__C_RJTD_20210706233000_RDR_GPV_Ggis0p25km_Pri60lv_Aper5min_ANAL_grib2.bin.gz"

RUN = datetime(2024, 1, 10, 12, tzinfo=UTC)
TEMPERATURE, RAIN = (0, 0, 0), (0, 1, 8)
JAPAN = Grid(83, 83, 50.25, 19.5, 119.625, 150.375)
JAPAN_SURFACE = "EPSG_GPV_Rjp_Gll0p375deg_Lsurf_FD0000-0512_grib2.bin"
JAPAN_PRESSURE = "EPSG_GPV_Rjp_Gll0p375deg_L-pall_FD0000-0512_grib2.bin"


def hours(*counts):
    return [timedelta(hours=count) for count in counts]


def stamp(time):
    return np.datetime64(time.replace(tzinfo=None), "s")


def named(time, tail):
    """Return the name that JMA gives a file, from its time and the part that follows the time."""
    return f"Z__C_RJTD_{time:%Y%m%d%H%M%S}_{tail}"


def flat(value, codes=TEMPERATURE, grid=JAPAN, **labels):
    """Return a field of one value, which by default is the Japan ensemble's control."""
    return Field(
        codes, grid, np.full((grid.rows, grid.columns), value, np.float32), **({"member": 0} | labels)
    )


def deliver(folder, fields, tail=JAPAN_SURFACE, time=RUN, modified=None, **options):
    """Write the fields into a GRIB2 file with one of JMA's names, and return its path."""
    return write(Path(folder, named(time, tail)), message(time, fields, **options), modified)


def write(path, content, modified=None):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)
    if modified is not None:
        os.utime(path, (modified, modified))
    return path


def tar_of(members, **options):
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w", **options) as tar:
        for name, content in members.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(content)
            tar.addfile(entry, io.BytesIO(content))
    return file.getvalue()


def members_of(path):
    with tarfile.open(path) as tar:
        return {member.name: tar.extractfile(member).read() for member in tar}


def retimed(path, time, folder):
    """Write a copy of a radar file or tar, with the times in its names and sections rewritten."""

    def rewrite(name, content):
        octets = struct.pack(">H5B", *time.timetuple()[:6])
        return named(time, name[25:]), content[:28] + octets + content[35:143] + octets + content[150:]

    name, content = rewrite(path.name, path.read_bytes())
    if name.endswith(".tar"):
        content = tar_of(dict(rewrite(*member) for member in members_of(path).items()))
    return write(Path(folder, name), content)
