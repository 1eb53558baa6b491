"""Say what kind of values a map shows, which decides its colours. Pictures and tiles agree through this."""

from jma_ingest.query.ensemble import Statistic
from jma_ingest.query.planning import Question
from jma_ingest.query.quantities import RATE
from jma_ingest.stores.layout.base import RAIN, TOTAL
from jma_ingest.times import DAY, HOUR
from jma_ingest.zarr_io.array import Attributes


class Subject:
    """The subject of a map is the first output of a question that has one quantity."""

    def __init__(self, question: Question) -> None:
        self.output = question.outputs[0]
        self.quantity = self.output.quantity
        self.statistic = self.output.statistic or Statistic()
        # A mean or a percentile is of the same kind as the values themselves.
        is_like_values = self.statistic.kind in ("mean", "percentile")
        self.is_rain = self.quantity.variable in (RAIN, RATE, TOTAL) and is_like_values
        self.is_direction = question.is_direction(self.quantity) and is_like_values
        self.is_one_member = len(question.members) <= 1 and self.statistic.kind == "mean"
        self._attributes = self.quantity.attributes(question.variables)

    @property
    def class_attributes(self) -> Attributes:
        """Return the attributes that may describe classes. What is made of several members has none."""
        return self._attributes if self.is_one_member else {}

    def rain_period(self, stored_period: int) -> int:
        """Return the seconds in which the rain has fallen, given those that the row covers, or 0."""
        if self._attributes.get("units") == "mm/h":
            return HOUR
        if isinstance(self.quantity.total, int):
            return self.quantity.total
        if self.quantity.variable == TOTAL:
            return DAY
        if self.output.is_peak and self.quantity.total is None:
            return HOUR
        return stored_period or DAY
