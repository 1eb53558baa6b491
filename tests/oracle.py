"""What ecCodes reads from a file. This module shares no code with the decoder under test."""

import gzip
import io
import tarfile
from dataclasses import dataclass
from pathlib import Path

import eccodes
import numpy as np

MISSING = 1e30
SECONDS = {0: 60, 1: 3600, 2: 86400, 10: 10800, 11: 21600, 12: 43200, 13: 1, 254: 1}

# ecCodes lacks JMA's local product templates, so each is cut down to the WMO template that it begins with.
# The values are that template's number and its length.
RELABEL = {50000: (0, 34), **dict.fromkeys((50008, 50009, 50011, 50012), (8, 58))}


@dataclass(frozen=True, eq=False)
class Record:
    edition: int
    codes: tuple[int, int, int] | int
    surface_type: int  # in the edition's own code table
    level: float | None  # hPa, metres, or the number of a soil water tank
    member: int | None
    derived: int | None
    reference_time: np.datetime64
    valid_time: np.datetime64
    period: np.timedelta64 | None
    latitude: np.ndarray
    longitude: np.ndarray
    values: np.ndarray


def eccodes_fields(path):
    """Yield the fields of a GRIB file, a tar of them, or either gzipped, in file order."""
    for message in single_messages(Path(path).read_bytes()):
        handle = eccodes.codes_new_from_message(message)
        try:
            yield _record(handle)
        finally:
            eccodes.codes_release(handle)


def single_messages(data):
    """Yield each field as a message of its own that ecCodes can read."""
    if data[:2] == b"\x1f\x8b":
        yield from single_messages(gzip.decompress(data))
    elif data[257:262] == b"ustar":
        with tarfile.open(fileobj=io.BytesIO(data)) as tar:
            for member in filter(tarfile.TarInfo.isfile, tar):
                yield from single_messages(tar.extractfile(member).read())
    else:
        sections, end = {}, 0
        while (start := data.find(b"GRIB", end)) >= 0:
            if data[start + 7] == 1:
                end = start + int.from_bytes(data[start + 4 : start + 7])
                yield data[start:end]
            else:
                end = start + int.from_bytes(data[start + 8 : start + 16])
                yield from _split(data, start, end, sections)


def _split(data, start, end, sections):
    """Yield each field of one GRIB2 message as a message of its own.

    `sections` outlives the message, because bitmap 254 may refer to an earlier one.
    """
    offset = start + 16
    while offset < end - 4:
        section = data[offset : offset + int.from_bytes(data[offset : offset + 4])]
        offset += len(section)
        number = section[4]
        if number == 4 and int.from_bytes(section[7:9]) in RELABEL:
            template, length = RELABEL[int.from_bytes(section[7:9])]
            section = length.to_bytes(4) + section[4:7] + template.to_bytes(2) + section[9:length]
        elif number == 6 and section[5] == 0:
            sections["bitmap"] = section
        elif number == 6 and section[5] == 254:
            section = sections["bitmap"]
        sections[number] = section
        if number == 7:
            body = b"".join(sections[n] for n in (1, 3, 4, 5, 6, 7))
            yield data[start : start + 8] + (len(body) + 20).to_bytes(8) + body + b"7777"


def _record(handle):
    def get(key):
        return eccodes.codes_get_long(handle, key) if eccodes.codes_is_defined(handle, key) else None

    reference_time = _time(*map(get, ("year", "month", "day", "hour", "minute", "second")))
    labels = (_grib1_labels if get("edition") == 1 else _grib2_labels)(get, reference_time)
    return Record(edition=get("edition"), reference_time=reference_time, **labels, **_grid(handle, get))


def _grib1_labels(get, reference_time):
    unit, surface = get("unitOfTimeRange"), get("indicatorOfTypeOfLevel")
    lead, period = get("P1"), None
    if get("timeRangeIndicator") in (2, 3, 4, 5):
        lead = get("P2")
        length = get("P2") - get("P1")
        if get("centre") == 34 and unit == 2:  # JMA counts both the first day and the last.
            length += 1
        period = _span(length, unit)
    elif get("timeRangeIndicator") == 10:
        lead = get("P1") * 256 + get("P2")
    return {
        "codes": get("indicatorOfParameter"),
        "surface_type": surface,
        "level": get("level") if surface in (100, 105) else None,
        "member": None,
        "derived": None,
        "valid_time": reference_time + _span(lead, unit),
        "period": period,
    }


def _grib2_labels(get, reference_time):
    surface, level, member, period = get("typeOfFirstFixedSurface"), None, None, None
    if surface in (100, 103, 201):
        scale = get("scaleFactorOfFirstFixedSurface") + (2 if surface == 100 else 0)
        level = get("scaledValueOfFirstFixedSurface") / 10**scale
    if (kind := get("typeOfEnsembleForecast")) is not None:
        member = {0: 0, 1: 0, 2: -1}.get(kind, 1) * get("perturbationNumber")
    if get("lengthOfTimeRange") is None:
        valid_time = reference_time + _span(get("forecastTime"), get("indicatorOfUnitOfTimeRange"))
    else:
        parts = "year", "month", "day", "hour", "minute", "second"
        valid_time = _time(*(get(f"{part}OfEndOfOverallTimeInterval") for part in parts))
        period = _span(get("lengthOfTimeRange"), get("indicatorOfUnitForTimeRange"))
    return {
        "codes": (get("discipline"), get("parameterCategory"), get("parameterNumber")),
        "surface_type": surface,
        "level": level,
        "member": member,
        "derived": get("derivedForecast"),
        "valid_time": valid_time,
        "period": period,
    }


def _grid(handle, get):
    eccodes.codes_set(handle, "missingValue", MISSING)
    values = eccodes.codes_get_values(handle).astype(np.float32)
    values[values == np.float32(MISSING)] = np.nan
    if get("dataRepresentationTemplateNumber") == 200:  # ecCodes takes a level's sign bit for 32768
        sign = 32768 / 10 ** get("decimalScaleFactor")
        values[values > sign] = sign - values[values > sign]
    rows, columns = get("Nj"), get("Ni")
    by_column = get("jPointsAreConsecutive")
    values = values.reshape((columns, rows) if by_column else (rows, columns))
    if get("alternativeRowScanning"):
        values[1::2] = values[1::2, ::-1]
    if by_column:
        values = values.T
    (north, south), (west, east) = (
        [eccodes.codes_get_double(handle, f"{axis}Of{end}GridPointInDegrees") for end in ("First", "Last")]
        for axis in ("latitude", "longitude")
    )
    if get("jScansPositively"):
        north, south, values = south, north, values[::-1]
    if get("iScansNegatively"):
        west, east, values = east, west, values[:, ::-1]
    if east < west:
        east += 360
    return {
        "latitude": np.linspace(north, south, rows),
        "longitude": np.linspace(west, east, columns),
        "values": np.ascontiguousarray(values),
    }


def _time(*parts):
    return np.datetime64("{:04}-{:02}-{:02}T{:02}:{:02}:{:02}".format(*parts), "s")


def _span(count, unit):
    return np.timedelta64(count * SECONDS[unit], "s")
