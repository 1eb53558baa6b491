"""What a field is called, and the attributes of its variable."""

from collections.abc import Iterable
from typing import NamedTuple

from jma_config.catalog import Catalog, Parameter
from jma_ingest.formats.grib.field import ABOVE_GROUND, GROUND, NO_SURFACE, SEA_LEVEL, Meaning, Surface
from jma_ingest.formats.grib.grib1 import TOKYO
from jma_ingest.formats.grib.templates import in_name
from jma_ingest.stores.layout.base import RAIN, TOTAL
from jma_ingest.times import DAY
from jma_ingest.zarr_io.array import Attributes

TOTAL_LONG_NAME = "Precipitation since the start of the run"
"""Stores are known by it to hold a running total, so it must not be reworded."""
_WHOLE_ATMOSPHERE = (10, 200)
_UNNAMED_SURFACES = (GROUND, SEA_LEVEL, NO_SURFACE, *_WHOLE_ATMOSPHERE)
_FIRST_LOCAL = 128
_ACCUMULATED_RAIN = (0, 1, 8)
_JAPANESE_STATISTICS = {
    "mean": "平均",
    "sum": "積算",
    "spread": "スプレッド",
    "large_anomaly_probability": "高偏差確率",
}
_ONE_MONTH_COMMENTS = {
    "spread": "The members' standard deviation, divided by that of natural variability.",
    "large_anomaly_probability": "The probability of an anomaly of either sign beyond half the standard "
    "deviation of natural variability.",
}


class Named(NamedTuple):
    name: str
    attributes: Attributes
    known: bool
    period_in_name: bool
    stem: str
    """The name of its parameter, to which the surface and the statistic were added."""


def name_fields(
    meanings: Iterable[Meaning], catalog: Catalog, *, running_total: bool
) -> dict[Meaning, Named]:
    named = {meaning: _name(meaning, catalog, running_total) for meaning in meanings}
    # One variable cannot both have the level dimension and lack it.
    on_levels = {entry.name for meaning, entry in named.items() if meaning.pressure is not None}
    return {
        meaning: entry._replace(name=f"{entry.name}_surface")
        if meaning.pressure is None and entry.name in on_levels
        else entry
        for meaning, entry in named.items()
    }


def looks_like_running_total(meanings: Iterable[Meaning]) -> bool:
    """For files outside the catalog: does all rain count from the start of the run?"""
    rain = [meaning for meaning in meanings if meaning.edition == 2 and meaning.codes == _ACCUMULATED_RAIN]
    rain = [meaning for meaning in rain if meaning.lead > 0]
    return bool(rain) and all(meaning.period in (meaning.lead, None) for meaning in rain)


def _name(meaning: Meaning, catalog: Catalog, running_total: bool) -> Named:
    found, statistic = _look_up(meaning, catalog)
    codes = "_".join(map(str, meaning.codes))
    unknown = f"param_{codes}" if meaning.edition == 2 else f"param_grib1_{codes}"
    parameter = found or Parameter(name=unknown, units="unknown", long_name=f"Unknown parameter {codes}")
    name = parameter.name + _surface_suffix(meaning, parameter)
    attributes: Attributes = {
        "long_name": parameter.long_name or parameter.name,
        "japanese_name": parameter.japanese_name,
        "standard_name": parameter.standard_name,
        "units": parameter.units,
        "comment": parameter.comment,
    }
    if meaning.surface.type == ABOVE_GROUND and meaning.surface.value is not None and not statistic:
        attributes["long_name"] = f"{attributes['long_name']} at {meaning.surface.value:g} m"
    if word := parameter.surfaces.get(meaning.surface.type):
        attributes["long_name"] = f"{attributes['long_name']}, {word} {meaning.surface.value or 0:g}"
    if parameter.classes is not None and not statistic:
        attributes |= _class_attributes(parameter.classes)
    in_days = bool(statistic and meaning.period and not statistic.startswith("probability"))
    if statistic:
        name += f"_{statistic}" + (f"_{in_name((meaning.period or 0) / DAY)}d" if in_days else "")
        attributes |= _statistic_attributes(meaning, parameter, statistic)
    elif running_total and name == RAIN:
        name = TOTAL
        attributes |= {"long_name": TOTAL_LONG_NAME, "japanese_name": "積算降水量"}
    if (meaning.period is not None or name == TOTAL) and (method := parameter.method or meaning.method):
        attributes["cell_methods"] = f"time: {method}"
    code_names = (
        ("discipline", "category", "number") if meaning.edition == 2 else ("centre", "table", "parameter")
    )
    attributes |= {f"grib_{code}": value for code, value in zip(code_names, meaning.codes, strict=True)}
    attributes |= {"grib_edition": meaning.edition, "grib_surface_type": meaning.surface.type}
    return Named(
        name,
        {key: value for key, value in attributes.items() if value != ""},
        bool(found),
        in_days,
        parameter.name,
    )


def _look_up(meaning: Meaning, catalog: Catalog) -> tuple[Parameter | None, str]:
    if meaning.edition == 2:
        return catalog.parameters.get("/".join(map(str, meaning.codes))), meaning.statistic
    centre, table, number = meaning.codes
    entry = catalog.grib1.get(number) if centre == TOKYO or max(table, number) < _FIRST_LOCAL else None
    if entry is None:
        return None, meaning.statistic
    return catalog.parameters.get(entry.same_as), entry.statistic or meaning.statistic


def _surface_suffix(meaning: Meaning, parameter: Parameter) -> str:
    if meaning.second_surface:
        return f"_{_surface_name(meaning.surface)}_to_{_surface_name(meaning.second_surface)}"
    if meaning.pressure is not None:
        return ""
    if word := parameter.surfaces.get(meaning.surface.type):
        return f"_{word}_{in_name(meaning.surface.value or 0)}"
    if meaning.surface.type in _UNNAMED_SURFACES:
        return "_surface" if parameter.upper_air else ""
    return f"_{_surface_name(meaning.surface)}"


def _surface_name(surface: Surface) -> str:
    if surface.type == ABOVE_GROUND and surface.value is not None:
        return f"{in_name(surface.value)}m"
    return f"surface{surface.type}" + (f"_{in_name(surface.value)}" if surface.value else "")


def _class_attributes(classes: dict[int, str]) -> Attributes:
    flags: Attributes = {"flag_values": list(classes), "flag_meanings": " ".join(classes.values())}
    return {"value_type": "class", **(flags if classes else {})}


def _statistic_attributes(meaning: Meaning, parameter: Parameter, statistic: str) -> Attributes:
    attributes: Attributes = {
        "long_name": f"{parameter.long_name or parameter.name}, {statistic.replace('_', ' ')}"
    }
    if parameter.japanese_name and statistic in _JAPANESE_STATISTICS:
        attributes["japanese_name"] = f"{parameter.japanese_name}の{_JAPANESE_STATISTICS[statistic]}"
    if statistic not in ("mean", "sum"):
        attributes["standard_name"] = ""
    if statistic.startswith("probability"):
        attributes["units"] = "%"
    elif statistic == "large_anomaly_probability" or (statistic == "spread" and meaning.edition == 1):
        attributes["units"] = "1"
    if meaning.edition == 1 and statistic in _ONE_MONTH_COMMENTS:
        attributes["comment"] = _ONE_MONTH_COMMENTS[statistic]
    return attributes
