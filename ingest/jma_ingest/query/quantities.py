"""Name the quantities that a query reads, and the outputs that it makes of them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from jma_config.values import format_duration
from jma_ingest.query.derived import familiar_units
from jma_ingest.query.ensemble import Statistic
from jma_ingest.stores.layout.arrays import EPOCH
from jma_ingest.stores.layout.base import RAIN, Variable
from jma_ingest.times import HOUR
from jma_ingest.zarr_io.array import Attributes

RATE = "precipitation_rate"

Period = int | Literal["month", "year", "all"]
"""A total's period is a number of seconds, a calendar period, or the whole span that was asked for."""

_PERIODS_IN_WORDS = {"month": "a month", "year": "a year", "all": "the whole span"}


def rain_variable(variables: Mapping[str, Variable]) -> str | None:
    """Return the name under which a store has its rain, preferring amounts to rates."""
    return next((name for name in (RAIN, RATE) if name in variables), None)


@dataclass(frozen=True)
class Quantity:
    """A quantity is a variable on one level, or the total of rain over a period."""

    variable: str
    level: float | None = None
    total: Period | None = None
    """None stands for the variable itself."""
    familiar: bool = False
    """If this is true, values that are stored in K or Pa are given in degrees Celsius or hPa."""

    @property
    def name(self) -> str:
        return self.stem if self.level is None else f"{self.stem}_{self.level:g}hPa"

    @property
    def stem(self) -> str:
        """Return the name without the level."""
        return self.variable if self.total is None else f"precipitation_sum_{period_name(self.total)}"

    def attributes(self, variables: Mapping[str, Variable]) -> Attributes:
        if self.total is None:
            attributes = variables[self.variable].attributes
            units = familiar_units(attributes.get("units")) if self.familiar else None
            return attributes | {"units": units} if units else attributes
        period = period_name(self.total)
        attributes = {
            "long_name": f"Precipitation over {_PERIODS_IN_WORDS.get(period, period)}",
            "standard_name": "lwe_thickness_of_precipitation_amount",
            "units": "mm",
            "cell_methods": "time: sum",
        }
        return attributes | {"period_seconds": self.total} if isinstance(self.total, int) else attributes


def period_name(period: Period) -> str:
    if isinstance(period, str):
        return period
    hours, rest = divmod(period, HOUR)
    return format_duration(period) if rest else f"{hours}h"


@dataclass(frozen=True)
class Output:
    """An output is one array of the answer. It becomes some columns of a table, or a variable of a file."""

    quantity: Quantity
    role: Literal["value", "time", "cover"] = "value"
    """Beside the values there may be the time of each peak, and the share of each period that has data."""
    is_peak: bool = False
    statistic: Statistic | None = None
    by_member: bool = False
    """If this is true, the output has a value for each member of an ensemble."""

    @property
    def name(self) -> str:
        """Return the name of the variable, which all its levels share."""
        return self.quantity.stem + self._suffix

    @property
    def heading(self) -> str:
        """Return the name of the column, but for its member."""
        return self.quantity.name + self._suffix

    @property
    def dtype(self) -> str:
        """Return the type of the values. A time is in seconds since 1970, so that it too can be NaN."""
        return "float64" if self.role == "time" else "float32"

    @property
    def _suffix(self) -> str:
        suffix = "_peak" if self.is_peak else ""
        if self.statistic:
            suffix += f"_{self.statistic.name}"
        return suffix if self.role == "value" else f"{suffix}_{self.role}"

    def attributes(self, variables: Mapping[str, Variable]) -> Attributes:
        attributes = self.quantity.attributes(variables)
        subject = str(attributes.get("long_name", self.quantity.variable))
        if self.is_peak:
            subject = f"{subject}, peak"
        if self.role == "time":
            return {"long_name": f"{subject}: its time", **EPOCH}
        if self.role == "cover":
            return {"long_name": f"{subject}: the share of the period that has data", "units": "1"}
        if not (self.is_peak or self.statistic):
            return attributes
        # What else the attributes say, such as the meanings of classes, need not hold for what is made here.
        units = str(attributes.get("units", ""))
        made: Attributes = {"long_name": subject, "units": units}
        if self.statistic:
            made["long_name"] = f"{subject}: {self.statistic.describe(units)}"
            made["units"] = "%" if self.statistic.is_chance else units
        if self.is_peak:
            made["cell_methods"] = "time: maximum"
        elif "period_seconds" in attributes:
            made["period_seconds"] = attributes["period_seconds"]
        return {key: value for key, value in made.items() if value}
