"""Generate what JMA derives from the radars for its warnings.

The products are soil water, the risk of landslides, and the nowcasts of tornadoes and lightning.
"""

from dataclasses import replace
from datetime import timedelta
from functools import partial

from jma_ingest.synthetic.delivery import hours, minutes
from jma_ingest.synthetic.grib2 import Process, Surface
from jma_ingest.synthetic.grid import Grid
from jma_ingest.synthetic.packing import RunLength
from jma_ingest.synthetic.radars import Radar, classes

_instant = partial(Radar, minutes=0, template=0, status=b"", process=Process(0, 160, 10))


def _soil_water(tail: str, leads: tuple[timedelta, ...] = ()) -> Radar:
    """Return a product that holds the soil water index, followed by the first and the second tank."""
    index = _instant(
        tail,
        (0, 1, 206),
        packing=RunLength(tuple(range(0, 700, 6))),
        from_rate=lambda rate: rate * 9,
        leads=leads,
        surface=Surface(200),
    )
    first_tank = replace(index, surface=Surface(201, 0, 1), from_rate=lambda rate: rate * 4)
    second_tank = replace(
        index,
        surface=Surface(201, 0, 2),
        # The table of levels in a real file does not ascend either.
        packing=RunLength((*range(0, 260, 5), *range(-5, -260, -5))),
        from_rate=lambda rate: rate * (rate - 8) / 2,
    )
    return replace(index, companions=(first_tank, second_tank))


_LANDSLIDE = _instant(
    "MET_INF_Jdosha_Ggis1km_ANAL_grib2.bin",
    (0, 1, 208),
    packing=RunLength(tuple(range(-2, 8))),
    from_rate=classes(0, 1, 4, 10, 20, outside=-2),
    template=50000,
    status=bytes(8),
)

HAZARDS = {
    "soil_water": _soil_water("SRF_GPV_Ggis1km_Psw_Aper10min_ANAL_grib2.bin"),
    "soil_water_forecast": _soil_water("SRF_GPV_Ggis1km_Psw_Fper10min_{hours}_grib2.bin", hours(1, 6)),
    "landslide_risk": _LANDSLIDE,
    "landslide_risk_forecast": replace(
        _LANDSLIDE, tail="MET_INF_Jdosha_Ggis1km_{hours}_grib2.bin", leads=hours(0, 3)
    ),
    "tornado_nowcast": _instant(
        "NOWC_GPV_Ggis10km_Pphw10_FH0000-0100_grib2.bin",
        (0, 193, 0),
        packing=RunLength((1, 2, 3)),
        grids=lambda full: [Grid.of_cells(336, 256, 48, 20, 118, 150)],
        from_rate=classes(1, 5, 15),
        leads=minutes(0, 60, 10),
    ),
    "lightning_nowcast": _instant(
        "NOWC_GPV_Ggis1km_Plts10_FH0000-0100_grib2.bin",
        (0, 193, 1),
        packing=RunLength((1, 2, 3, 4, 5)),
        from_rate=classes(1, 1, 5, 10, 20),
        leads=minutes(0, 60, 10),
    ),
}
