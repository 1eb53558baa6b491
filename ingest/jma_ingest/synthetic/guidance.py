"""One-month guidance: a CSV table for each of 34 regions, and the tar that holds them."""

from collections.abc import Collection, Iterator
from datetime import datetime, timedelta
from functools import partial
from itertools import product
from typing import BinaryIO

import numpy as np

from jma_ingest.synthetic.delivery import File, Request, file_name, random, write_tar

MISSING = -9999
MEMBERS = 50

# In the order of their numbers, from 1.
REGIONS = (
    *("knh00", "knh01", "knh02", "hnh00", "hnh01", "hnh02", "nnh00", "nnh01", "nnh02", "nss00"),
    *("hkd00", "hkd01", "hkd03", "hkd02", "thk00", "thk01", "thk02", "thk05", "thk04", "ktk00"),
    *("hkr00", "tki00", "knk00", "knk01", "knk02", "cgk00", "cgk06", "cgk07", "skk00", "kyh00"),
    *("kyn00", "kyn08", "kyn09", "okn00"),
)

# Element: mean, deviation, lowest and highest, in the file's units.
_ELEMENTS = {
    1: (0, 12, -99, 99),  # temperature anomaly, 0.1 K
    2: (100, 35, 0, 999),  # precipitation, % of normal
    3: (100, 18, 0, 999),  # sunshine, % of normal
    4: (5, 1.5, 0, 10),  # sunny days
    5: (3, 1.2, 0, 10),  # days with 1 mm
    6: (1, 0.6, 0, 10),  # days with 10 mm
    7: (100, 45, 0, 999),  # snowfall, % of normal
    **dict.fromkeys(range(11, 19), (33, 14, 0, 100)),  # probabilities of the upper and lower classes
}
_DAY_COUNTS = {4, 5, 6}  # in tenths of a day; listed above for each day of the period
_SNOW = {7, 17, 18}  # given from December to February only
_UNUSED = 8
_FORMULAS = {1: range(1, 9), 2: range(1, 9), 3: range(11, 19)}

# Length, and days from the run to the last date. The earliest periods start six days before the run.
_PERIODS = [(length, last) for length in (7, 14, 28) for last in range(length - 7, 32)]


def guidance_csv(
    time: datetime, region: int, *, leads: Collection[timedelta] | None = None, seed: int = 0
) -> tuple[str, str]:
    """The name and text of the file for a region from 1 to 34. `leads` picks periods by their last date."""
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
                values = _forecast(
                    element, length, random(time, region, formula, element, length, last, seed)
                )
            rows.append([*start.timetuple()[:3], *end.timetuple()[:3], length, region, *labels, *values])
    name = file_name(time, f"EPS1_GUID_RJ{REGIONS[region - 1]}_JRlong_P-all_tablr.csv")
    return name, "".join("%5d," * len(row) % tuple(row) + "\n" for row in rows)


def _forecast(element: int, length: int, numbers: np.random.Generator) -> list[int]:
    """The ensemble mean, then the members."""
    mean, deviation, lowest, highest = _ELEMENTS[element]
    members = np.clip(
        numbers.normal(numbers.normal(mean, deviation / 2), deviation, MEMBERS), lowest, highest
    )
    members = np.rint(members * (length if element in _DAY_COUNTS else 1)).astype(int)
    return [round(members.mean()), *members.tolist()]


class Guidance:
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
