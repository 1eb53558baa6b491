"""Generate the two-week statistics and the one-month ensemble.

These products do not fit the table in `models`.
"""

from collections.abc import Iterator
from dataclasses import replace
from datetime import timedelta
from functools import partial
from itertools import product
from typing import BinaryIO, NamedTuple

from jma_ingest.synthetic import grib1
from jma_ingest.synthetic import weather as w
from jma_ingest.synthetic.delivery import File, Request, file_name, hours
from jma_ingest.synthetic.grib2 import (
    DAY,
    GROUND,
    SEA_LEVEL,
    SIX_HOURS,
    Codes,
    Field,
    Surface,
    write_message,
)
from jma_ingest.synthetic.models import EPSG, GLOBE_1P25, GLOBE_2P5, SEA_PRESSURE, TOTAL_RAIN, Model, Variable
from jma_ingest.synthetic.octets import Floats
from jma_ingest.synthetic.packing import Simple

_MEAN = 0
_P850, _P500, _P200, _P100 = map(Surface.pressure, (850, 500, 200, 100))


class _Statistic(NamedTuple):
    """A statistic is one variable of the statistical products."""

    codes: Codes
    surface: Surface
    derived: int
    """GRIB2's code table 4.7 says how the value is derived from the members."""
    grib1_parameter: int


# Both statistical products hold these, besides rain.
_MEANS = [
    _Statistic(w.SEA_PRESSURE, SEA_LEVEL, _MEAN, 2),
    _Statistic(w.TEMPERATURE, _P850, _MEAN, 11),
    _Statistic(w.HUMIDITY, _P850, _MEAN, 52),
    *[_Statistic(w.WIND_U, level, _MEAN, 33) for level in (_P850, _P200)],
    *[_Statistic(w.WIND_V, level, _MEAN, 34) for level in (_P850, _P200)],
    *[_Statistic(w.HEIGHT, level, _MEAN, 7) for level in (_P500, _P100)],
]
_ANOMALIES = [
    _Statistic(w.PRESSURE_ANOMALY, SEA_LEVEL, _MEAN, 26),
    _Statistic(w.TEMPERATURE_ANOMALY, _P850, _MEAN, 25),
    *[_Statistic(w.HEIGHT_ANOMALY, level, _MEAN, 27) for level in (_P500, _P100)],
]
_SPREADS = [
    _Statistic(w.SEA_PRESSURE, SEA_LEVEL, w.SPREAD, 141),
    _Statistic(w.TEMPERATURE, _P850, w.SPREAD, 143),
    _Statistic(w.HEIGHT, _P500, w.SPREAD, 142),
    _Statistic(w.HEIGHT, _P500, w.PROBABILITY, 140),
]


class TwoWeekStatistics:
    """The fields are running 5-day means. The file's name gives their centres, and their leads their ends."""

    def files(self, request: Request) -> Iterator[File]:
        if fields := self.fields(request):
            centres = [field.lead - timedelta(2) for field in fields]
            name = file_name(request.time, "EPSG_GPV_Rgl_Gll1p25deg_Eem_{days}_grib2.bin", centres)
            write = partial(
                write_message, reference_time=request.time, fields=fields, status=request.test, master_table=4
            )
            yield name, write

    def fields(self, request: Request) -> list[Field]:
        variables = [*_MEANS, _Statistic(w.DAILY_RAIN, GROUND, _MEAN, 61), *_ANOMALIES, *_SPREADS]
        leads = request.choose_leads(hours(5 * 24, 17 * 24, 24))
        fields = []
        for lead, (codes, surface, derived, _) in product(leads, variables):
            forecast = w.Forecast("EPSG_Eem", request.time, GLOBE_1P25, codes, surface, seed=request.seed)
            forecast = replace(forecast, derived=derived, masked=surface == _P850, roughness=0.3)
            field = Field(
                codes,
                GLOBE_1P25,
                partial(forecast.values, lead),
                lead,
                surface,
                period=timedelta(5),
                packing=Simple(16),
                derived=derived,
                statistic=0,
                time_unit=DAY,
                period_unit=DAY if codes == w.DAILY_RAIN else SIX_HOURS,
                forecast_time=lead - timedelta(4),  # JMA gives the first day counted, not the start.
                process=EPSG,
            )
            fields.append(field)
        return request.ordered(field for field in fields if request.wants(field.codes))


class MonthStatistics:
    """The one-month statistics are written in GRIB1.

    A global field is sent as two hemispheres, since only so do JMA's 124 messages and 1 MB add up.
    """

    # A period is its first and last day. A hemisphere is its grid and its rows of the global field.
    _WEEKS = (2, 8), (9, 15), (16, 22), (23, 29)
    _NORTH = (replace(GLOBE_2P5, rows=37, south=0), slice(None, 37))
    _SOUTH = (replace(GLOBE_2P5, rows=37, north=0), slice(36, None))
    # Each entry gives some variables, with the periods and the hemispheres that they are sent for.
    _CONTENT = (
        ([*_MEANS, _Statistic(w.RAIN, GROUND, _MEAN, 61)], _WEEKS, [_NORTH, _SOUTH]),
        (_ANOMALIES, _WEEKS, [_NORTH]),
        (_SPREADS, (*_WEEKS, (2, 15), (16, 29), (2, 29)), [_NORTH]),
    )

    def files(self, request: Request) -> Iterator[File]:
        if request.test:
            raise ValueError("GRIB1 has no production status to mark a test with")
        if fields := self.fields(request):
            messages = (grib1.message(request.time, field) for field in fields)
            yield file_name(request.time, "EPS1_GPV_Rgl_Eem_grib.bin"), lambda file: file.writelines(messages)

    def fields(self, request: Request) -> list[grib1.Field]:
        # The three leads that a reduced file keeps have periods of every length.
        leads = request.choose_leads([timedelta(day) for day in (8, 15, 29, 22)])
        fields = []
        for variables, periods, halves in self._CONTENT:
            for (codes, surface, derived, parameter), (first, last) in product(variables, periods):
                if timedelta(last) not in leads or not request.wants(codes):
                    continue
                forecast = w.Forecast("EPS1_Eem", request.time, GLOBE_2P5, codes, surface, seed=request.seed)
                values = _month_values(replace(forecast, derived=derived), first, last)
                level_type = grib1.SEA_LEVEL if surface == SEA_LEVEL else surface.type
                level = surface.value or 0
                kind = grib1.SUM if codes == w.RAIN else grib1.MEAN
                fields += [
                    grib1.Field(parameter, grid, values[rows], first, last, level_type, level, kind)
                    for grid, rows in halves
                ]
        return request.ordered(fields)


def _month_values(forecast: w.Forecast, first: int, last: int) -> Floats:
    values = forecast.values(timedelta(last), timedelta(last - first + 1))
    if forecast.derived == w.SPREAD:
        values = values / (1.5 * values.mean())  # The spreads of this product are normalised.
    return values


_ALOFT = {"hh": w.HEIGHT, "wu": w.WIND_U, "wv": w.WIND_V, "tt": w.TEMPERATURE, "rh": w.HUMIDITY}
_MEMBER_FILES = {
    "Lsurf_Ppp": SEA_PRESSURE,
    "Lsurf_Prr": replace(TOTAL_RAIN, states_period=False),  # It uses template 4.1, like the rest.
    "Lh2_Ptt": Variable(w.TEMPERATURE, Surface.height(2)),
    **{
        f"Lp{level}_P{name}": Variable(codes, Surface.pressure(level))
        for level, (name, codes) in product((1000, 850, 700, 500, 300, 200, 100), _ALOFT.items())
        if codes != w.HUMIDITY or level >= 300
    },
}
_REDUCED_FILES = "Lsurf_Prr", "Lh2_Ptt", "Lp850_Ptt", "Lp500_Ptt"


class MonthMembers:
    """The one-month ensemble's members come in a file for each variable and level.

    Each file holds yesterday's run and today's as two messages.
    """

    def files(self, request: Request) -> Iterator[File]:
        for label in _MEMBER_FILES if request.full else _REDUCED_FILES:
            model = self.model(label)
            if model.fields(request):
                yield file_name(request.time, model.tail + "_grib2.bin"), partial(self._write, model, request)

    def model(self, label: str) -> Model:
        return Model(
            tail=f"EPS1_MGPV_Rgl_{label}_Emb",
            grid=GLOBE_2P5,
            leads=hours(0, 34 * 24, 24),
            variables=[_MEMBER_FILES[label]],
            packing=Simple(),
            process=EPSG,
            pairs=12,
            time_unit=DAY,
        )

    @staticmethod
    def _write(model: Model, request: Request, file: BinaryIO) -> None:
        for time in request.time - timedelta(1), request.time:
            write_message(file, time, model.fields(replace(request, time=time)), status=request.test)
