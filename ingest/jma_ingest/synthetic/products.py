"""List every product by the name of its store, and write a delivery of one to a folder."""

from collections.abc import Collection, Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path

from jma_ingest.synthetic.delivery import Product, Request
from jma_ingest.synthetic.extended_range import MonthMembers, MonthStatistics, TwoWeekStatistics
from jma_ingest.synthetic.grib2 import Codes
from jma_ingest.synthetic.guidance import Guidance
from jma_ingest.synthetic.hazards import HAZARDS
from jma_ingest.synthetic.models import MODELS
from jma_ingest.synthetic.radars import RADAR_TAR, RADARS

TABLE: dict[str, Product] = {
    **RADARS,
    "radar_tar": RADAR_TAR,
    **HAZARDS,
    **MODELS,
    "epsg_statistics": TwoWeekStatistics(),
    "eps1_members": MonthMembers(),
    "eps1_statistics": MonthStatistics(),
    "eps1_guidance": Guidance(),
}
PRODUCTS = tuple(TABLE)


def generate(
    product: str,
    time: datetime,
    folder: Path,
    *,
    full: bool = False,
    leads: Sequence[timedelta] | None = None,
    members: Sequence[int] | None = None,
    codes: Collection[Codes] | None = None,
    seed: int = 0,
    test: bool = False,
    shuffle: bool = False,
) -> list[Path]:
    """Write one delivery under JMA's names and return its paths.

    By default it has three leads and three members. `full` gives a run's first file at its real size, or all
    files of the LFM, which has one for each lead. `leads`, `members` and `codes` override either choice, in
    products that have them. `seed` changes the values, `test` sets production status 1, and `shuffle`
    permutes the fields.
    """
    if product not in TABLE:
        raise ValueError(f"unknown product {product!r}; choose from {', '.join(PRODUCTS)}")
    if time.tzinfo is None:
        raise ValueError("the time needs a time zone")
    request = Request(time.astimezone(UTC), full, leads, members, codes, seed, test, shuffle)
    folder.mkdir(parents=True, exist_ok=True)
    paths = []
    for name, write in TABLE[product].files(request):
        # A message's length is filled in last, so a watcher must not see the file before then.
        unfinished = folder / f".{name}.part"
        try:
            with unfinished.open("wb") as file:
                write(file)
            paths.append(unfinished.replace(folder / name))
        finally:
            unfinished.unlink(missing_ok=True)
    if not paths:
        raise ValueError(f"{product} has no field with these leads, members and codes")
    return paths
