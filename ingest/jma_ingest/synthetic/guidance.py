"""Generate the one-month guidance, which is a tar of CSV tables for 34 regions."""

from collections.abc import Collection, Iterator
from datetime import datetime, timedelta
from functools import partial
from itertools import product
from typing import BinaryIO, NamedTuple

import numpy as np

from jma_ingest.synthetic.delivery import File, Request, file_name, random, write_tar

MISSING = -9999
MEMBERS = 50

# The regions stand in the order of their numbers, which start from 1.
REGIONS = (
    *("knh00", "knh01", "knh02", "hnh00", "hnh01", "hnh02", "nnh00", "nnh01", "nnh02", "nss00"),
    *("hkd00", "hkd01", "hkd03", "hkd02", "thk00", "thk01", "thk02", "thk05", "thk04", "ktk00"),
    *("hkr00", "tki00", "knk00", "knk01", "knk02", "cgk00", "cgk06", "cgk07", "skk00", "kyh00"),
    *("kyn00", "kyn08", "kyn09", "okn00"),
)


class _Element(NamedTuple):
    """An element's values are drawn from a normal distribution within limits, in the file's units."""

    mean: float
    deviation: float
    lowest: int
    highest: int


_ELEMENTS = {
    1: _Element(0, 12, -99, 99),  # The temperature anomaly is in 0.1 K.
    2: _Element(100, 35, 0, 999),  # Precipitation is in % of normal.
    3: _Element(100, 18, 0, 999),  # Sunshine is in % of normal.
    4: _Element(5, 1.5, 0, 10),  # Elements 4 to 6 count days, and the first counts the sunny ones.
    5: _Element(3, 1.2, 0, 10),  # A day counts if it has 1 mm.
    6: _Element(1, 0.6, 0, 10),  # A day counts if it has 10 mm.
    7: _Element(100, 45, 0, 999),  # Snowfall is in % of normal.
    # Elements 11 to 18 are the probabilities of the upper and lower classes.
    **dict.fromkeys(range(11, 19), _Element(33, 14, 0, 100)),
}
# Counts of days are in tenths of a day. The table above gives them for each day of the period.
_DAY_COUNTS = {4, 5, 6}
_SNOW = {7, 17, 18}  # The elements for snow are given only from December to February.
_UNUSED = 8
_FORMULAS = {1: range(1, 9), 2: range(1, 9), 3: range(11, 19)}  # Each formula gives these elements.

# A period is its length and the days from the run to its last date. The earliest periods start six days
# before the run.
_PERIODS = [(length, last) for length in (7, 14, 28) for last in range(length - 7, 32)]


def guidance_csv(
    time: datetime, region: int, *, leads: Collection[timedelta] | None = None, seed: int = 0
) -> tuple[str, str]:
    """Return the name and the text of the file for a region from 1 to 34.

    `leads` picks periods by their last date.
    """
    if not 1 <= region <= len(REGIONS):
        raise ValueError(f"region {region} is not between 1 and {len(REGIONS)}")
    rows = [[time.year, time.month, time.day]]
    for formula, elements in _FORMULAS.items():
        for element, (length, last) in product(elements, _PERIODS):
            if leads is not None and timedelta(last) not in leads:
                continue
            start, end = time + timedelta(last - length + 1), time + timedelta(last)
            labels = [MISSING, MISSING] if element == _UNUSED else [element, formula]
            if element == _UNUSED or (element in _SNOW and time.month not in (12, 1, 2)):
                values = [MISSING] * (MEMBERS + 1)
            else:
                numbers = random(time, region, formula, element, length, last, seed)
                values = _forecast(element, length, numbers)
            dates = [start.year, start.month, start.day, end.year, end.month, end.day]
            rows.append([*dates, length, region, *labels, *values])
    name = file_name(time, f"EPS1_GUID_RJ{REGIONS[region - 1]}_JRlong_P-all_tablr.csv")
    return name, "".join(map(_line, rows))


def _line(row: list[int]) -> str:
    """Return a row as JMA writes it, with each number five characters wide and followed by a comma."""
    template = "%5d," * len(row) + "\n"
    return template % tuple(row)


def _forecast(element: int, length: int, numbers: np.random.Generator) -> list[int]:
    """Return the ensemble's mean, followed by the value of each member."""
    mean, deviation, lowest, highest = _ELEMENTS[element]
    centre = numbers.normal(mean, deviation / 2)
    members = np.clip(numbers.normal(centre, deviation, MEMBERS), lowest, highest)
    if element in _DAY_COUNTS:
        members *= length
    members = np.rint(members).astype(int)
    return [round(members.mean()), *members.tolist()]


class Guidance:
    """The guidance is a tar with a table for each region, or for only three unless the request is `full`."""

    def files(self, request: Request) -> Iterator[File]:
        if request.test:
            raise ValueError("guidance has no production status to mark a test with")
        regions = request.ordered(range(1, len(REGIONS) + 1) if request.full else (1, 20, 34))
        tables = (guidance_csv(request.time, n, leads=request.leads, seed=request.seed) for n in regions)
        members = ((name, partial(_write_text, text)) for name, text in tables)
        name = file_name(request.time, "EPS1_GUID_Rjp_JRlong_P-all_tablr.tar")
        yield name, partial(write_tar, time=request.time, members=members)


def _write_text(text: str, file: BinaryIO) -> None:
    file.write(text.encode("ascii"))
