"""Put into words how a field's values were formed over time, such as "maximum" or "sum_1h_maximum".

GRIB calls this the statistical processing. Where it differs, one parameter has several quantities.
"""

from typing import NamedTuple

from jma_config.catalog import Parameter
from jma_config.values import format_hours
from jma_ingest.formats.grib.field import Meaning, TimeRange
from jma_ingest.formats.grib.templates import PROCESSES

INSTANT = "instant"
# Code table 4.10 has 0 for a mean, 1 for a sum and 255 for missing. JMA's own 196 is a representative value.
_ORDINARY_PROCESSES = (0, 1, 196, 255)


class Processing(NamedTuple):
    words: str
    """The words are joined by underscores, so that they can be the end of a variable's name."""
    is_ordinary: bool
    """Ordinary values are what the parameter's own name suggests, unlike a maximum or an error."""


def processing_of(meaning: Meaning, parameter: Parameter) -> Processing:
    """Return the processing of a field of this parameter.

    JMA marks the same rain rate as a sum in one product and as a representative value in the next. So if the
    parameter has a `method` of its own, all ordinary fields count as that.
    """
    ranges = meaning.time_ranges
    is_ordinary = has_ordinary_processes(meaning)
    if parameter.method and (is_ordinary or (len(ranges) == 1 and meaning.method == parameter.method)):
        return Processing(_word(parameter.method), is_ordinary=True)
    if meaning.period is None:
        return Processing(INSTANT, is_ordinary=True)
    if not ranges:  # GRIB1 gives only a method.
        return Processing(_word(meaning.method or "period"), is_ordinary=True)
    words = "_".join(_range_words(time_range, meaning.period) for time_range in reversed(ranges))
    # A class is neither added up nor ranked, so its process does not make it another kind of value.
    return Processing(words, is_ordinary or parameter.classes is not None)


def has_ordinary_processes(meaning: Meaning) -> bool:
    return all(time_range.process in _ORDINARY_PROCESSES for time_range in meaning.time_ranges)


def _range_words(time_range: TimeRange, period: int) -> str:
    """Name a time range by its process, and by its length if that is not the field's whole period."""
    word = _word(PROCESSES.get(time_range.process, f"process{time_range.process}"))
    return word if time_range.length in (period, None) else f"{word}_{format_hours(time_range.length or 0)}"


def _word(method: str) -> str:
    """Return the word for a CF cell method. In a name, "mean" is kept for the mean of an ensemble."""
    return "average" if method == "mean" else method.split()[0]
