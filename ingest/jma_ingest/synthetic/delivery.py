"""All generated products take the same request, and share the code for JMA's file names and for tars."""

import io
import math
import tarfile
import zlib
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import BinaryIO, Protocol, TypeVar

import numpy as np

from jma_ingest.synthetic.grib2 import Codes

Item = TypeVar("Item")
File = tuple[str, Callable[[BinaryIO], object]]
"""A file is its name and a function that writes its content."""


@dataclass(frozen=True)
class Request:
    """A request holds the arguments of `generate`, which explains them."""

    time: datetime
    full: bool = False
    leads: Sequence[timedelta] | None = None
    members: Sequence[int] | None = None
    codes: Collection[Codes] | None = None
    seed: int = 0
    test: bool = False
    shuffle: bool = False

    def wants(self, codes: Codes) -> bool:
        return self.codes is None or codes in self.codes

    def choose_leads(self, real: Sequence[timedelta]) -> Sequence[timedelta]:
        """Return the leads that were asked for, or else the real ones: all if `full`, or the first three."""
        if self.leads is not None:
            return self.leads
        return real if self.full else real[:3]

    def ordered(self, items: Iterable[Item]) -> list[Item]:
        """Return the items as a list, which is shuffled if the request says so."""
        listed = list(items)
        if not self.shuffle:
            return listed
        return [listed[index] for index in random("order", self.seed).permutation(len(listed))]


class Product(Protocol):
    """A product yields the files of one delivery, or none if the request selects no field of it."""

    def files(self, request: Request) -> Iterator[File]: ...


def random(*labels: object) -> np.random.Generator:
    """Return a generator that depends only on the labels' text, and so not on what was generated before."""
    text = " ".join(map(str, labels)).encode()
    return np.random.default_rng([zlib.crc32(text), zlib.adler32(text)])


def hours(first: int, last: int, step: int = 1) -> tuple[timedelta, ...]:
    return tuple(timedelta(hours=hour) for hour in range(first, last + 1, step))


def minutes(first: int, last: int, step: int) -> tuple[timedelta, ...]:
    return tuple(timedelta(minutes=minute) for minute in range(first, last + 1, step))


def file_name(time: datetime, tail: str, leads: Collection[timedelta] = (timedelta(0),)) -> str:
    """Return JMA's name for a file, with the leads filled into its tail.

    For leads from 3 to 30 hours, {hours} becomes FH03-30, {days_hours} becomes FD0003-0106 and {days} becomes
    FD00-02. {minutes} gives the first lead alone, in hours and minutes: FH0300.
    """
    first = min(leads) // timedelta(hours=1)
    last = max(leads) // timedelta(hours=1)
    ends = [f"{hour // 24:02}{hour % 24:02}" for hour in sorted({first, last})]
    first_minutes = min(leads) // timedelta(minutes=1)
    return f"Z__C_RJTD_{time:%Y%m%d%H%M%S}_" + tail.format(
        hours=f"FH{first:02}-{last:02}",
        minutes=f"FH{first_minutes // 60:02}{first_minutes % 60:02}",
        days_hours="FD" + "-".join(ends),
        days=f"FD{first // 24:02}-{math.ceil(last / 24):02}",
    )


def write_tar(file: BinaryIO, time: datetime, members: Iterable[File]) -> None:
    with tarfile.open(fileobj=file, mode="w", format=tarfile.USTAR_FORMAT) as tar:
        for name, write in members:
            content = io.BytesIO()
            write(content)
            entry = tarfile.TarInfo(name)
            entry.size = content.tell()
            entry.mtime = int(time.timestamp())
            content.seek(0)
            tar.addfile(entry, content)
