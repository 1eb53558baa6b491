"""Understand one line in which somebody has typed a place."""

import re
import unicodedata
from contextlib import suppress

from jma_config.values import SettingsError
from jma_ingest.geo.degrees import degrees
from jma_ingest.geo.places import Place, mesh_centre

_LONGEST_TEXT = 100
_BETWEEN_COORDINATES = re.compile(r"\s*[,、/]\s*|\s+|(?=東経|西経)|(?<=[NnSs])(?=\d)")


def parse_place(text: str) -> Place:
    """Return the place of a mesh code, or of a latitude and a longitude in any form that `degrees` takes."""
    plain = unicodedata.normalize("NFKC", text[: _LONGEST_TEXT + 1]).strip(" ()")
    if len(text) <= _LONGEST_TEXT:
        if re.fullmatch(r"\d[\d-]*", plain):
            return Place("", *mesh_centre(plain))
        # A coordinate may hold spaces itself, so each gap is tried, and only one may make sense.
        readings = set()
        for gap in _BETWEEN_COORDINATES.finditer(plain):
            with suppress(SettingsError):
                before, after = plain[: gap.start()], plain[gap.end() :]
                latitude, longitude = degrees([before], "latitude"), degrees([after], "longitude")
                if abs(latitude) <= 90 and abs(longitude) <= 360:
                    readings.add(Place("", latitude, longitude))
        if len(readings) == 1:
            return readings.pop()
    raise SettingsError(
        "give a latitude and then a longitude, as in 35.68, 139.77, or a mesh code such as 53394611"
    )
