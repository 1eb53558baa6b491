"""Give a field the name and the attributes of its variable.

A plain name is made of the parameter, the surface and the statistic, in that order. The last two may be
absent. `telling_apart.py` decides which fields need more than that.
"""

from collections.abc import Iterable
from typing import NamedTuple

from jma_config.catalog import Catalog, Parameter
from jma_config.values import format_hours
from jma_ingest.formats.grib.field import ABOVE_GROUND, GROUND, NO_SURFACE, SEA_LEVEL, Meaning, Surface
from jma_ingest.formats.grib.grib1 import TOKYO
from jma_ingest.formats.grib.templates import number_in_name
from jma_ingest.plan.processing import Processing, has_ordinary_processes, processing_of
from jma_ingest.stores.layout.base import RAIN, TOTAL
from jma_ingest.times import DAY
from jma_ingest.zarr_io.array import Attributes

TOTAL_LONG_NAME = "Precipitation since the start of the run"
"""A store of running totals is recognised by this text, so it must not be reworded."""
_WHOLE_ATMOSPHERE = (10, 200)
_UNNAMED_SURFACES = (GROUND, SEA_LEVEL, NO_SURFACE, *_WHOLE_ATMOSPHERE)
_CODE_NAMES_IN_GRIB2 = ("discipline", "category", "number")
_CODE_NAMES_IN_GRIB1 = ("centre", "table", "parameter")
_FIRST_LOCAL = 128
_ACCUMULATED_RAIN = (0, 1, 8)
_JAPANESE_STATISTICS = {
    "mean": "平均",
    "sum": "積算",
    "spread": "スプレッド",
    "large_anomaly_probability": "高偏差確率",
}
_JAPANESE_PROCESSINGS = {"average": "平均", "sum": "積算", "maximum": "最大", "minimum": "最小"}
_ONE_MONTH_COMMENTS = {
    "spread": "The members' standard deviation, divided by that of natural variability.",
    "large_anomaly_probability": "The probability of an anomaly of either sign beyond half the standard "
    "deviation of natural variability.",
}


class Named(NamedTuple):
    """A field belongs to the variable with this name and these attributes."""

    name: str
    attributes: Attributes
    known: bool
    """A parameter is known if the catalog has it."""
    period_in_name: bool
    stem: str
    """The stem is the parameter's name, to which the surface and the statistic were added."""
    processing: Processing


def plain_names(
    meanings: Iterable[Meaning], catalog: Catalog, *, running_total: bool
) -> dict[Meaning, Named]:
    """Give each meaning its plain name. `running_total` says that rain counts from the start of the run."""
    named = {meaning: _name(meaning, catalog, running_total) for meaning in meanings}
    # One variable cannot both have the level dimension and lack it.
    on_levels = {entry.name for meaning, entry in named.items() if meaning.pressure is not None}
    for meaning, entry in named.items():
        if meaning.pressure is None and entry.name in on_levels:
            named[meaning] = entry._replace(name=f"{entry.name}_surface")
    return named


def with_processing(named: Named, meaning: Meaning) -> Named:
    """Add a field's processing to its name and its descriptions."""
    words = named.processing.words
    renamed = _with_suffix(named, words, _JAPANESE_PROCESSINGS.get(words, words))
    attributes = {key: value for key, value in renamed.attributes.items() if key != "cell_methods"}
    if meaning.method:
        attributes["cell_methods"] = f"time: {meaning.method}"
    if not named.processing.is_ordinary and (len(meaning.time_ranges) > 1 or not meaning.method):
        # No cell method describes such values, so the standard name would mislead.
        attributes.pop("standard_name", None)
    return renamed._replace(attributes=attributes)


def with_period(named: Named, length: int) -> Named:
    """Add the length of a field's period to its name and its descriptions."""
    return _with_suffix(named, format_hours(length), format_hours(length))


def _with_suffix(named: Named, suffix: str, in_japanese: str) -> Named:
    attributes = dict(named.attributes)
    attributes["long_name"] = f"{attributes['long_name']}, {suffix.replace('_', ' ')}"
    if "japanese_name" in attributes:
        attributes["japanese_name"] = f"{attributes['japanese_name']}（{in_japanese}）"
    return named._replace(name=f"{named.name}_{suffix}", attributes=attributes)


def looks_like_running_total(meanings: Iterable[Meaning]) -> bool:
    """Say whether all the rain counts from the start of the run, judging by the fields' headers alone."""
    rain = [meaning for meaning in meanings if meaning.edition == 2 and meaning.codes == _ACCUMULATED_RAIN]
    rain = [meaning for meaning in rain if meaning.lead > 0 and has_ordinary_processes(meaning)]
    return bool(rain) and all(meaning.period in (meaning.lead, None) for meaning in rain)


def _name(meaning: Meaning, catalog: Catalog, running_total: bool) -> Named:
    found, statistic = _look_up(meaning, catalog)
    parameter = found or _unknown_parameter(meaning)
    name = parameter.name + _surface_suffix(meaning, parameter)
    attributes = _parameter_attributes(meaning, parameter, statistic)
    processing = processing_of(meaning, parameter)
    period_in_name = False
    if statistic:
        name += f"_{statistic}"
        if meaning.period and not statistic.startswith("probability"):
            name += f"_{number_in_name(meaning.period / DAY)}d"
            period_in_name = True
        attributes |= _statistic_attributes(meaning, parameter, statistic)
    elif running_total and name == RAIN and processing.is_ordinary:
        name = TOTAL
        attributes |= {"long_name": TOTAL_LONG_NAME, "japanese_name": "積算降水量"}
    method = parameter.method or meaning.method
    if method and (meaning.period is not None or name == TOTAL):
        attributes["cell_methods"] = f"time: {method}"
    attributes |= _grib_attributes(meaning)
    attributes = {key: value for key, value in attributes.items() if value != ""}
    return Named(
        name,
        attributes,
        known=bool(found),
        period_in_name=period_in_name,
        stem=parameter.name,
        processing=processing,
    )


def _unknown_parameter(meaning: Meaning) -> Parameter:
    """Make up a parameter, named by its codes, for a field that the catalog does not know."""
    codes = "_".join(map(str, meaning.codes))
    name = f"param_{codes}" if meaning.edition == 2 else f"param_grib1_{codes}"
    return Parameter(name=name, units="unknown", long_name=f"Unknown parameter {codes}")


def _parameter_attributes(meaning: Meaning, parameter: Parameter, statistic: str) -> Attributes:
    """Return the attributes that describe a parameter on its surface. Those that it lacks are empty."""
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
    return attributes


def _grib_attributes(meaning: Meaning) -> Attributes:
    """Return the attributes that record a field's GRIB codes."""
    code_names = _CODE_NAMES_IN_GRIB2 if meaning.edition == 2 else _CODE_NAMES_IN_GRIB1
    attributes: Attributes = {
        f"grib_{code}": value for code, value in zip(code_names, meaning.codes, strict=True)
    }
    attributes["grib_edition"] = meaning.edition
    attributes["grib_surface_type"] = meaning.surface.type
    return attributes


def _look_up(meaning: Meaning, catalog: Catalog) -> tuple[Parameter | None, str]:
    """Return the catalog's parameter for a field, if it has one, and the field's statistic."""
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
        return f"_{word}_{number_in_name(meaning.surface.value or 0)}"
    if meaning.surface.type in _UNNAMED_SURFACES:
        return "_surface" if parameter.upper_air else ""
    return f"_{_surface_name(meaning.surface)}"


def _surface_name(surface: Surface) -> str:
    if surface.type == ABOVE_GROUND and surface.value is not None:
        return f"{number_in_name(surface.value)}m"
    return f"surface{surface.type}" + (f"_{number_in_name(surface.value)}" if surface.value else "")


def _class_attributes(classes: dict[int, str]) -> Attributes:
    attributes: Attributes = {"value_type": "class"}
    if classes:
        attributes["flag_values"] = list(classes)
        attributes["flag_meanings"] = " ".join(classes.values())
    return attributes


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
        if parameter.japanese_name:
            attributes["japanese_name"] = f"{parameter.japanese_name}の確率"
    elif statistic == "large_anomaly_probability" or (statistic == "spread" and meaning.edition == 1):
        attributes["units"] = "1"
    if meaning.edition == 1 and statistic in _ONE_MONTH_COMMENTS:
        attributes["comment"] = _ONE_MONTH_COMMENTS[statistic]
    return attributes
