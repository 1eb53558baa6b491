"""Generate the GRIB2 products of the numerical models, which the table `MODELS` describes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from functools import partial
from itertools import product

from jma_ingest.synthetic import weather as w
from jma_ingest.synthetic.delivery import File, Request, file_name, hours, minutes
from jma_ingest.synthetic.grib2 import (
    GROUND,
    HOUR,
    MINUTE,
    SEA_LEVEL,
    Codes,
    Field,
    Process,
    Surface,
    write_message,
)
from jma_ingest.synthetic.grid import Grid
from jma_ingest.synthetic.packing import Complex, Packing, Simple


@dataclass(frozen=True)
class Variable:
    """A variable is one parameter on one surface, which a model gives at each lead."""

    codes: Codes
    surface: Surface = GROUND
    period: timedelta | None = None
    running: bool = False
    """The period of a running variable starts with the run."""
    states_period: bool = True
    """If this is false, the file labels the values as if they held at an instant."""
    statistic: int = 1
    grid: Grid | None = None
    """The grid is given only where it is not the product's."""
    since: datetime = datetime.min.replace(tzinfo=UTC)  # noqa: RUF009 (immutable)
    """Runs before this time do not have the variable."""


@dataclass(frozen=True)
class Model:
    """A model is a product whose file holds each variable for each lead and member."""

    tail: str
    grid: Grid
    leads: tuple[timedelta, ...]
    """The first file of a run has these leads."""
    variables: Sequence[Variable]
    packing: Packing
    process: Process
    pairs: int = 0
    """An ensemble has this many pairs of perturbed members, besides its control."""
    control_type: int = 1
    roughness: float = 1
    """The roughness is set so that the files come out near their real size."""
    masked: bool = False
    bounded: bool = False
    """`weather.Forecast` explains `masked` and `bounded`, which both leave some cells without values."""
    time_unit: int = HOUR
    reduced_leads: tuple[timedelta, ...] | None = None
    """A file that is not `full` has these leads. By default it has the first three."""

    def files(self, request: Request) -> Iterator[File]:
        if fields := self.fields(request):
            name = file_name(request.time, self.tail + "_grib2.bin", self._leads(request))
            write = partial(write_message, reference_time=request.time, fields=fields, status=request.test)
            yield name, write

    def fields(self, request: Request) -> list[Field]:
        variables = [v for v in self.variables if request.wants(v.codes) and request.time >= v.since]
        fields = []
        for member, lead, variable in product(self._members(request), self._leads(request), variables):
            covers_period = variable.period or variable.running
            if covers_period and not lead:  # No period has passed at the start of the run.
                continue
            fields.append(self._field(request, variable, lead, member))
        return request.ordered(fields)

    def _leads(self, request: Request) -> Sequence[timedelta]:
        if self.reduced_leads and not request.full:
            return request.choose_leads(self.reduced_leads)
        return request.choose_leads(self.leads)

    def _members(self, request: Request) -> Sequence[int | None]:
        if not self.pairs:
            return [None]
        if request.members is not None:
            return request.members
        return range(-self.pairs, self.pairs + 1) if request.full else (-1, 0, 1)

    def _field(self, request: Request, variable: Variable, lead: timedelta, member: int | None) -> Field:
        grid = variable.grid or self.grid
        period = lead if variable.running else variable.period
        forecast = w.Forecast(
            source=self.tail,
            time=request.time,
            grid=grid,
            codes=variable.codes,
            surface=variable.surface,
            member=member,
            seed=request.seed,
            roughness=self.roughness,
            masked=self.masked,
            bounded=self.bounded,
        )
        return Field(
            codes=variable.codes,
            grid=grid,
            values=partial(forecast.values, lead, period),
            lead=lead,
            surface=variable.surface,
            member=member,
            period=period if variable.states_period else None,
            packing=self.packing,
            statistic=variable.statistic,
            time_unit=self.time_unit,
            control_type=self.control_type,
            ensemble_size=2 * self.pairs + 1,
            process=self.process,
        )


class FilePerLead(Model):
    """Some models send each lead in a file of its own."""

    def files(self, request: Request) -> Iterator[File]:
        for lead in self._leads(request):
            yield from super().files(replace(request, leads=[lead]))


def aloft(levels: Sequence[int], *parameters: Codes, grid: Grid | None = None) -> list[Variable]:
    """Return a variable for each parameter at each pressure level, which is given in hPa."""
    return [Variable(codes, Surface.pressure(level), grid=grid) for level in levels for codes in parameters]


def _above_ground(metres: float, *parameters: Codes) -> list[Variable]:
    return [Variable(codes, Surface.height(metres)) for codes in parameters]


def _full_column(levels: Sequence[int], grid: Grid | None = None) -> list[Variable]:
    """Return all the variables aloft at these levels. Humidity is given only up to 300 hPa."""
    moist = [level for level in levels if level >= 300]
    return aloft(levels, *DRY, w.ASCENT, grid=grid) + aloft(moist, w.HUMIDITY, grid=grid)


WIND = w.WIND_U, w.WIND_V
DRY = w.HEIGHT, *WIND, w.TEMPERATURE
SEA_PRESSURE, TOTAL_RAIN = Variable(w.SEA_PRESSURE, SEA_LEVEL), Variable(w.RAIN, running=True)
_PRESSURE, _CLOUD = Variable(w.PRESSURE), Variable(w.CLOUD)
_CLOUD_LAYERS = [Variable(codes) for codes in (w.LOW_CLOUD, w.MEDIUM_CLOUD, w.HIGH_CLOUD)]
_ONE_HOUR = timedelta(hours=1)
_LEVELS = 1000, 975, 950, 925, 900, 850, 800, 700, 600, 500, 400, 300, 250, 200, 150, 100

_SURFACE = [
    SEA_PRESSURE,
    *_above_ground(10, *WIND),
    *_above_ground(2, w.TEMPERATURE, w.HUMIDITY),
    _CLOUD,
    TOTAL_RAIN,
]
_GSM_SURFACE = [*_SURFACE, _PRESSURE, *_CLOUD_LAYERS]
_MESO_SURFACE = [SEA_PRESSURE, *_above_ground(10, *WIND), *_above_ground(1.5, w.TEMPERATURE, w.HUMIDITY)]
_GLOBAL_ALOFT = aloft([850], *DRY, w.HUMIDITY) + aloft([500, 300], *DRY)
_JAPAN_MIDDLE = aloft([700], w.TEMPERATURE, w.HUMIDITY, w.ASCENT) + aloft([500], *DRY)

GLOBE_1P25, GLOBE_2P5 = Grid(145, 288, 90, -90, 0, 358.75), Grid(73, 144, 90, -90, 0, 357.5)
_JAPAN = Grid(83, 83, 50.25, 19.5, 119.625, 150.375)
_MESO_FINE, _MESO_COARSE = Grid(505, 481, 47.6, 22.4, 120, 150), Grid(253, 241, 47.6, 22.4, 120, 150)
_GSM_JAPAN, _GSM_JAPAN_20KM = Grid(301, 241, 50, 20, 120, 150), Grid(151, 121, 50, 20, 120, 150)

EPSG = Process(4, 13, 150)
_epsg = partial(Model, packing=Complex(), process=EPSG, pairs=25)
_epsw = partial(Model, packing=Simple(), process=Process(4, 12, 150), pairs=25)
_msm = partial(Model, packing=Simple(), process=Process(2, 31, 50), roughness=0.5)
_meps = partial(
    Model, packing=Complex(), process=Process(4, 61, 50), pairs=10, control_type=0, roughness=0.27
)
_gsm = partial(Model, packing=Complex(), process=Process(2, 2, 150), roughness=0.5)
_lfm = partial(FilePerLead, packing=Simple(), process=Process(2, 41, 30), bounded=True, time_unit=MINUTE)

_JAPAN_SURFACE = _epsg(
    "EPSG_GPV_Rjp_Gll0p375deg_Lsurf_{days_hours}", _JAPAN, hours(0, 132, 3), _SURFACE, roughness=2.1
)
_JAPAN_PRESSURE = _epsg(
    "EPSG_GPV_Rjp_Gll0p375deg_L-pall_{days_hours}",
    _JAPAN,
    hours(0, 132, 6),
    aloft([925, 850], *DRY, w.HUMIDITY) + _JAPAN_MIDDLE,
    roughness=1.5,
)
_GSM_GLOBAL = _gsm(
    "GSM_GPV_Rgl_{days_hours}",
    Grid(361, 720, 90, -90, 0, 359.5),
    hours(0, 0),
    _GSM_SURFACE
    + _full_column([level for level in _LEVELS if level not in (975, 950, 900, 800)])
    + _full_column([70, 50, 30, 20, 10], Grid(181, 360, 90, -90, 0, 359)),
    packing=Simple(),
    reduced_leads=hours(0, 12, 6),
)
_MSM_GUIDANCE = _msm(
    "MSM_GUID_Rjp_P-all_{hours}_Toorg",
    Grid(560, 480, 47.975, 20.025, 120.03125, 149.96875),
    hours(3, 39, 3),
    [
        Variable(w.GUIDANCE_RAIN, period=3 * _ONE_HOUR),
        Variable(w.THUNDER, period=3 * _ONE_HOUR, statistic=196, grid=Grid(141, 121, 48, 20, 120, 150)),
    ],
)

MODELS = {
    "epsg_global": _epsg(
        "EPSG_GPV_Rgl_Gll1p25deg_{days_hours}_EM-all",
        GLOBE_1P25,
        hours(0, 24, 6),
        _SURFACE + _GLOBAL_ALOFT + aloft([200], *WIND),
        roughness=0.52,
    ),
    "epsg_japan_surface": _JAPAN_SURFACE,
    "epsg_japan_pressure": _JAPAN_PRESSURE,
    "epsg_reforecast_japan_surface": replace(
        _JAPAN_SURFACE, tail=_JAPAN_SURFACE.tail + "_EM-13", leads=hours(0, 816, 3), pairs=6
    ),
    "epsg_reforecast_japan_pressure": replace(
        _JAPAN_PRESSURE, tail=_JAPAN_PRESSURE.tail + "_EM-13", leads=hours(0, 816, 6), pairs=6
    ),
    "epst_surface": replace(_JAPAN_SURFACE, tail=_JAPAN_SURFACE.tail.replace("EPSG", "EPST")),
    "epst_pressure": replace(_JAPAN_PRESSURE, tail=_JAPAN_PRESSURE.tail.replace("EPSG", "EPST")),
    "wave_ensemble": _epsg(
        "WEM_GPV_Rgl_Gll0p5deg_{days_hours}",
        Grid(301, 720, 75, -75, 0, 359.5),
        hours(0, 24, 6),
        [Variable(codes) for codes in (w.WAVE_HEIGHT, w.WAVE_DIRECTION, w.WAVE_PERIOD)],
        process=Process(4, 223, 150),
        roughness=0.28,
        masked=True,
    ),
    "msm_surface": _msm(
        "MSM_GPV_Rjp_Lsurf_{hours}",
        _MESO_FINE,
        hours(0, 15),
        [
            *_MESO_SURFACE,
            _PRESSURE,
            _CLOUD,
            *_CLOUD_LAYERS,
            Variable(w.RAIN, period=_ONE_HOUR),
            Variable(w.RADIATION, period=_ONE_HOUR, statistic=0, since=datetime(2017, 12, 1, tzinfo=UTC)),
        ],
    ),
    "msm_pressure": _msm("MSM_GPV_Rjp_L-pall_{hours}", _MESO_COARSE, hours(0, 15, 3), _full_column(_LEVELS)),
    "msm_guidance": _MSM_GUIDANCE,
    "msm_guidance_thunder": _MSM_GUIDANCE,
    "lfm_surface": _lfm(
        "LFM_GPV_Rjp_Lsurf_{minutes}",
        Grid(1261, 1201, 47.6, 22.4, 120, 150),
        minutes(0, 600, 30),
        [*_MESO_SURFACE, _PRESSURE, _CLOUD, *_CLOUD_LAYERS, TOTAL_RAIN],
    ),
    "lfm_pressure": _lfm(
        "LFM_GPV_Rjp_L-pall_{minutes}",
        Grid(631, 601, 47.6, 22.4, 120, 150),
        hours(0, 10),
        _full_column(_LEVELS),
    ),
    "epsw_global": _epsw(
        "EPSW_GPV_Rgl_{days}", GLOBE_2P5, hours(0, 192, 12), [*_SURFACE, _PRESSURE, *_GLOBAL_ALOFT]
    ),
    "epsw_japan": _epsw(
        "EPSW_GPV_Rjp_{days}",
        Grid(40, 73, 71.25, 22.5, 90, 180),
        hours(0, 192, 6),
        [*_SURFACE, _PRESSURE, *aloft([925, 850], *WIND, w.TEMPERATURE, w.HUMIDITY), *_JAPAN_MIDDLE],
    ),
    "meps_surface": _meps(
        "MEPS_GPV_Rjp_Lsurf_{hours}", _MESO_FINE, hours(0, 15, 3), [*_MESO_SURFACE, TOTAL_RAIN]
    ),
    "meps_pressure": _meps(
        "MEPS_GPV_Rjp_L-pall_{hours}",
        _MESO_COARSE,
        hours(0, 15, 3),
        aloft([975, 950], *WIND, w.TEMPERATURE)
        + aloft([925, 850], *WIND, w.TEMPERATURE, w.HUMIDITY)
        + aloft([500], w.HEIGHT, w.TEMPERATURE, w.HUMIDITY)
        + aloft([300], w.HEIGHT, *WIND),
    ),
    "gsm_global": _GSM_GLOBAL,
    "gsm_global_upper": _GSM_GLOBAL,
    "gsm_japan_20km_surface": _gsm(
        "GSM_GPV_Rjp_Lsurf_{days_hours}", _GSM_JAPAN_20KM, hours(0, 84), _GSM_SURFACE, packing=Simple()
    ),
    "gsm_japan_20km_pressure": _gsm(
        "GSM_GPV_Rjp_L-pall_{days_hours}",
        _GSM_JAPAN_20KM,
        hours(0, 84, 3),
        _full_column(_LEVELS),
        packing=Simple(),
    ),
    "gsm_japan_surface": _gsm(
        "GSM_GPV_Rjp_Gll0p1deg_Lsurf_{days_hours}", _GSM_JAPAN, hours(0, 24), _GSM_SURFACE
    ),
    "gsm_japan_pressure": _gsm(
        "GSM_GPV_Rjp_Gll0p1deg_L-pall_{days_hours}", _GSM_JAPAN, hours(0, 24, 3), _full_column(_LEVELS)
    ),
}
