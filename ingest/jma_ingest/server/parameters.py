"""Describe the routes' parameters. FastAPI parses them by these models, and lists them in openapi.json."""

import math
from collections import Counter
from typing import Annotated, Literal, Self, get_origin

from fastapi import Request
from pydantic import BaseModel, ConfigDict, Field, model_validator

from jma_config.values import Model, SettingsError
from jma_ingest.output.tiles.scales import Range
from jma_ingest.query.options import Query, Several

_MOST_TOTALS_OR_STORES = 8
"""Each of these is planned before the query's cost is known."""
_TIMES = ("start", "end", "time", "run", "tz", "since")


def refuse_ambiguous(request: Request, model: type[BaseModel]) -> None:
    """Raise SettingsError for what FastAPI would take in silence, and perhaps not as it was meant."""
    given = request.query_params.multi_items()
    for name, count in Counter(name for name, _ in given).items():
        field = model.model_fields.get(name)
        if count > 1 and field and get_origin(field.annotation) is not tuple:
            raise SettingsError(f"{name} takes one value, and is given {count} times")
    for name, value in given:
        # An address turns + into a space, and midnight in Japan, 2024-01-10+09:00, into nine o'clock in UTC.
        if name in _TIMES and " " in value:
            raise SettingsError(f"{name} has a space; write + as %2B, and a T between a date and its time")


class _Parameters(Model):
    model_config = ConfigDict(defer_build=False)  # FastAPI gives warnings for a model that is built late.


class _QueryParameters(Query, _Parameters):
    @model_validator(mode="after")
    def _is_bounded(self) -> Self:
        if len(self.sum) > _MOST_TOTALS_OR_STORES:
            raise SettingsError(f"give sum at most {_MOST_TOTALS_OR_STORES} times")
        return self


class TableParameters(_QueryParameters):
    store: Annotated[Several[str], Field(description="A store's name. Several are joined in time.")] = ()
    format: Annotated[Literal["json", "csv"], Field(description="With csv, it is the command's table.")] = (
        "json"
    )
    bom: Annotated[bool, Field(description="Mark the CSV as UTF-8, which Excel needs.")] = False

    @model_validator(mode="after")
    def _has_stores(self) -> Self:
        if not 0 < len(self.store) <= _MOST_TOTALS_OR_STORES:
            raise SettingsError(f"give store=NAME, from 1 to {_MOST_TOTALS_OR_STORES} times")
        return self


class PointParameters(TableParameters):
    lat: Annotated[float | None, Field(description="Degrees north.")] = None
    lon: Annotated[float | None, Field(description="Degrees east.")] = None
    mesh: Annotated[str | None, Field(description="A regional mesh code, such as 53394611.")] = None


class AreaParameters(TableParameters):
    name: Annotated[Several[str], Field(description="An area's name. The default is all areas.")] = ()
    stat: Annotated[Literal["mean", "max"], Field(description="What is taken of an area's cells.")] = "mean"
    min_cover: Annotated[str, Field(description="The share of an area that must have data.")] = "1"


class TileParameters(_QueryParameters):
    range: Annotated[str | None, Field(description="LOW,HIGH: the values that the colours span.")] = None

    @property
    def limits(self) -> Range | None:
        if self.range is None:
            return None
        try:
            low, high = map(float, self.range.split(","))
        except ValueError:
            low = high = math.nan
        # A narrower range would have steps that a float32 cannot tell apart.
        if not (-1e30 < low < high < 1e30 and high - low > max(1e-5 * abs(high), 1e-30)):
            raise SettingsError("range: give the low end and then a higher one, such as -10,30")
        return low, high


class LegendParameters(TileParameters):
    store: Annotated[str, Field(description="A store's name.")]


class TimesParameters(_Parameters):
    store: Annotated[str, Field(description="A store's name.")]
    var: Annotated[str | None, Field(description="Only the times that have this variable.")] = None
    run: Annotated[str | None, Field(description="A run's time, or complete. The default is the newest.")] = (
        None
    )
    end: Annotated[str | None, Field(description="The last time to list.")] = None
    count: Annotated[int, Field(gt=0, le=2000, description="The most times to list.")] = 300


class EventParameters(_Parameters):
    store: Annotated[Several[str], Field(description="Only these stores' events.")] = ()
    kind: Annotated[Several[str], Field(description="Only these kinds. A reset is always given.")] = ()
    since: Annotated[str | None, Field(description="A time, or now. The default is the oldest event.")] = None
