"""Derive the wind's speed and direction, and familiar units, from stored variables."""

import re
from collections.abc import Mapping

import numpy as np

from jma_ingest.stores.layout.base import Variable
from jma_ingest.zarr_io.array import Attributes
from jma_kernels.types import Floats

# The name of a derived wind may end with a surface and a mean, but with no other statistic. The anomaly or
# the maximum of a speed does not follow from those of u and v.
_WIND = re.compile(r"wind_(?:speed|direction)((?:_(?:\d[\dp]*m?|surface\d*|to))*(?:_mean(?:_[\dp]+d)?)?)")
_DIFFERENCE = re.compile("anomaly|spread|deviation")
_WIND_ATTRIBUTES: dict[str, Attributes] = {
    "speed": {"long_name": "Wind speed", "japanese_name": "風速", "standard_name": "wind_speed"},
    "direction": {
        "long_name": "Direction that the wind blows from",
        "japanese_name": "風向",
        "standard_name": "wind_from_direction",
        "units": "degree",
    },
}


def wind_components(name: str, stored: Mapping[str, Variable]) -> tuple[str, str] | None:
    """Return the names of the eastward and northward winds from which a speed or direction is derived.

    Return None if the name is stored itself, is not that of a wind, or lacks a component.
    """
    if name in stored:
        return None
    match = _WIND.fullmatch(name)
    if not match:
        return None
    components = f"wind_u{match[1]}", f"wind_v{match[1]}"
    return components if stored.keys() >= set(components) else None


def with_wind(stored: Mapping[str, Variable]) -> dict[str, Variable]:
    """Return the stored variables, and every wind speed and direction that can be derived from them."""
    variables = dict(stored)
    for stored_name, variable in stored.items():
        for kind, own in _WIND_ATTRIBUTES.items():
            name = stored_name.replace("wind_u", f"wind_{kind}")
            if wind_components(name, stored):
                attributes = _wind_attributes(variable.attributes, own)
                variables[name] = variable.model_copy(update={"attributes": attributes})
    return variables


def _wind_attributes(eastward: Attributes, own: Attributes) -> Attributes:
    """Return the attributes of a speed or direction, from its own and those of the eastward wind."""
    where = str(eastward.get("long_name", "")).removeprefix("Eastward wind")
    where = where.replace(", mean", ", of the mean vector")
    kept = {key: value for key, value in eastward.items() if key in ("units", "period_seconds")}
    return kept | own | {"long_name": f"{own['long_name']}{where}"}


def wind(name: str, eastward: Floats, northward: Floats) -> Floats:
    """Return the speed or the direction, as `name` asks.

    The direction is the one that the wind blows from, clockwise from north. It is NaN in a calm.
    """
    speed: Floats = np.hypot(eastward, northward)
    if name.startswith("wind_speed"):
        return speed
    degrees = np.round(np.degrees(np.arctan2(-eastward, -northward, dtype=np.float64)), 4) % 360
    return np.where(speed > 0, degrees, np.nan).astype(np.float32)


def familiar_units(units: object) -> str | None:
    """Return the units that people expect in place of these, or None if these need no change."""
    return {"K": "degC", "Pa": "hPa"}.get(str(units))


def is_difference(name: str) -> bool:
    """Return whether a variable is a difference, which is the same number in kelvins and in Celsius."""
    return bool(_DIFFERENCE.search(name))


def in_familiar_units(name: str, units: object, values: Floats) -> Floats:
    """Convert pascals to hectopascals and kelvins to degrees Celsius, and leave other values alone."""
    if units == "Pa":
        return (values.astype(np.float64) / 100).astype(np.float32)
    if units == "K" and not is_difference(name):
        # Rounding keeps the last bits of 288.35 K from showing in 15.2. Adding zero turns -0.0 into 0.0.
        return (np.round(values.astype(np.float64) - 273.15, 4) + 0.0).astype(np.float32)
    return values
