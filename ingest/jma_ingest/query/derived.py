"""What is worked out from stored variables: the wind's speed and direction, and familiar units."""

import re
from collections.abc import Mapping

import numpy as np

from jma_ingest.stores.layout.base import Variable
from jma_ingest.zarr_io.array import Attributes
from jma_kernels.types import Floats

# A surface, and at most a mean. The anomaly or maximum of a speed does not follow from those of u and v.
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
    """None unless the name is that of a wind which has to be derived, and can be."""
    if name in stored or not (match := _WIND.fullmatch(name)):
        return None
    components = f"wind_u{match[1]}", f"wind_v{match[1]}"
    return components if stored.keys() >= set(components) else None


def with_wind(stored: Mapping[str, Variable]) -> dict[str, Variable]:
    variables = dict(stored)
    for eastward, variable in stored.items():
        for kind, own in _WIND_ATTRIBUTES.items():
            if wind_components(name := eastward.replace("wind_u", f"wind_{kind}"), stored):
                where = str(variable.attributes.get("long_name", "")).removeprefix("Eastward wind")
                where = where.replace(", mean", ", of the mean vector")
                kept = {
                    key: value
                    for key, value in variable.attributes.items()
                    if key in ("units", "period_seconds")
                }
                attributes = kept | own | {"long_name": f"{own['long_name']}{where}"}
                variables[name] = variable.model_copy(update={"attributes": attributes})
    return variables


def wind(name: str, eastward: Floats, northward: Floats) -> Floats:
    """A direction is clockwise from north, and a calm has none."""
    speed: Floats = np.hypot(eastward, northward)
    if name.startswith("wind_speed"):
        return speed
    degrees = np.round(np.degrees(np.arctan2(-eastward, -northward, dtype=np.float64)), 4) % 360
    return np.where(speed > 0, degrees, np.nan).astype(np.float32)


def familiar_units(units: object) -> str | None:
    return {"K": "degC", "Pa": "hPa"}.get(str(units))


def is_difference(name: str) -> bool:
    return bool(_DIFFERENCE.search(name))


def in_familiar_units(name: str, units: object, values: Floats) -> Floats:
    """Rounded, so that the last bits of 288.35 K do not show in 15.2."""
    if units == "Pa":
        return (values.astype(np.float64) / 100).astype(np.float32)
    if units == "K" and not is_difference(name):
        return (np.round(values.astype(np.float64) - 273.15, 4) + 0.0).astype(np.float32)
    return values
