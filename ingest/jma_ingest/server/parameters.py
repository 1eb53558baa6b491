"""Describe the routes' parameters. FastAPI parses them by these models, and lists them in openapi.json."""

import math
from collections import Counter
from typing import Literal, Self, get_origin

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
    store: Several[str] = Field((), description="A store's name. Several are joined in time.")
    format: Literal["json", "csv"] = Field("json", description="With csv, it is the command's table.")
    bom: bool = Field(False, description="Mark the CSV as UTF-8, which Excel needs.")

    @model_validator(mode="after")
    def _has_stores(self) -> Self:
        if not 0 < len(self.store) <= _MOST_TOTALS_OR_STORES:
            raise SettingsError(f"give store=NAME, from 1 to {_MOST_TOTALS_OR_STORES} times")
        return self


class PointParameters(TableParameters):
    lat: float | None = Field(None, description="Degrees north.")
    lon: float | None = Field(None, description="Degrees east.")
    mesh: str | None = Field(None, description="A regional mesh code, such as 53394611.")


class AreaParameters(TableParameters):
    name: Several[str] = Field((), description="An area's name. The default is all areas.")
    stat: Literal["mean", "max"] = Field("mean", description="What is taken of an area's cells.")
    min_cover: str = Field("1", description="The share of an area that must have data.")


class TileParameters(_QueryParameters):
    range: str | None = Field(None, description="LOW,HIGH: the values that the colours span.")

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
    store: str = Field(description="A store's name.")


class TimesParameters(_Parameters):
    store: str = Field(description="A store's name.")
    var: str | None = Field(None, description="Only the times that have this variable.")
    run: str | None = Field(None, description="A run's time, or complete. The default is the newest.")
    end: str | None = Field(None, description="The last time to list.")
    count: int = Field(300, gt=0, le=2000, description="The most times to list.")


class EventParameters(_Parameters):
    store: Several[str] = Field((), description="Only these stores' events.")
    kind: Several[str] = Field((), description="Only these kinds. A reset is always given.")
    since: str | None = Field(None, description="A time, or now. The default is the oldest event.")
