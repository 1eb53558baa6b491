"""Describe the routes' parameters as models, which both parse a request and fill openapi.json.

FastAPI could parse them by the same models. But it takes a misplaced `+` or a repeated parameter in silence,
and spends longer on a query's twenty options than the rest of the server does on a cached tile.
"""

import math
from functools import cache
from typing import Any, Literal, Self, get_origin

from fastapi import Request
from pydantic import Field, ValidationError, model_validator

from jma_config.values import Model, SettingsError
from jma_ingest.output.tiles.scales import Range
from jma_ingest.query.options import Query, Several, explain

_MOST_TOTALS_OR_STORES = 8
"""Each of these is planned before the query's cost is known."""
_TIMES = ("start", "end", "time", "run", "tz", "since")


class Parameters(Model):
    """The parameters of each route derive from this."""

    @classmethod
    def of_request(cls, request: Request) -> Self:
        """Parse the query string, or raise a SettingsError that names the faulty parameter."""
        given: dict[str, Any] = {}
        for name, value in request.query_params.multi_items():
            # An address turns + into a space, and so 2024-01-10+09:00, which is midnight, into nine o'clock.
            if name in _TIMES and " " in value:
                raise SettingsError(
                    f"{name} has a space; write + as %2B, and a T between a date and its time"
                )
            if name in _repeatable(cls):
                given.setdefault(name, []).append(value)
            elif name in given:
                raise SettingsError(f"{name} takes one value, and is given more than once")
            else:
                given[name] = value
        try:
            return cls.model_validate(given)
        except ValidationError as error:
            problem = error.errors()[0]
            name = str(problem["loc"][0])
            if problem["type"] == "missing":
                raise SettingsError(f"give the parameter {name}") from None
            raise SettingsError(explain(problem, name, cls.model_fields)) from None

    @classmethod
    def openapi(cls) -> dict[str, Any]:
        """Return what a route's `openapi_extra` must say of these parameters."""
        whole = cls.model_json_schema()
        parameters = [
            {
                "name": name,
                "in": "query",
                "required": name in whole.get("required", ()),
                "description": schema["description"],
                "schema": schema,
            }
            for name, schema in whole["properties"].items()
        ]
        return {"parameters": parameters}


@cache
def _repeatable(model: type[Parameters]) -> set[str]:
    return {name for name, field in model.model_fields.items() if get_origin(field.annotation) is tuple}


class _QueryParameters(Query, Parameters):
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
    def colour_range(self) -> Range | None:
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


class TimesParameters(Parameters):
    store: str = Field(description="A store's name.")
    var: str | None = Field(None, description="Only the times that have this variable.")
    run: str | None = Field(None, description="A run's time, or complete. The default is the newest.")
    end: str | None = Field(None, description="The last time to list.")
    count: int = Field(300, gt=0, le=2000, description="The most times to list.")


class EventParameters(Parameters):
    store: Several[str] = Field((), description="Only these stores' events.")
    kind: Several[str] = Field((), description="Only these kinds. A reset is always given.")
    since: str | None = Field(None, description="A time, or now. The default is the oldest event.")
