"""A store of guidance keeps its values in plain tables, by run, lead and region."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from jma_ingest.stores.layout.arrays import ArrayBuilder
from jma_ingest.stores.layout.by_run import LayoutByRun
from jma_ingest.zarr_io.array import Array

_ONE_RUN_PER_CHUNK: dict[str, Any] = {"init_time": 1, "lead_time": 40}


@dataclass(frozen=True, kw_only=True)
class GuidanceLayout(LayoutByRun):
    """Each variable is a table, and has a hidden twin with the precedence of each row of guidance."""

    @property
    def kind(self) -> str:
        return "guidance"

    def _coordinate_arrays(self, builder: ArrayBuilder) -> Iterator[Array]:
        for array in super()._coordinate_arrays(builder):
            if array.name == "region_name":  # The names lie along `region`, and are no dimension themselves.
                yield builder.coordinate(array.name, ("region",))
            else:
                yield array

    def _content_arrays(self, builder: ArrayBuilder) -> Iterator[Array]:
        yield builder.present(
            (*self.time_dimensions, *builder.existing("region", "member")), **_ONE_RUN_PER_CHUNK
        )
        for name, variable in self.variables.items():
            dimensions = (*self.time_dimensions, *variable.dimensions)
            yield builder.table(
                name, dimensions, "float32", np.nan, variable.attributes, is_data=True, **_ONE_RUN_PER_CHUNK
            )
            of_rows = tuple(dimension for dimension in dimensions if dimension != "member")
            yield builder.table(
                precedence_table(name), of_rows, "int64", 0, {}, hidden=True, **_ONE_RUN_PER_CHUNK
            )


def precedence_table(variable: str) -> str:
    """Return the name of a variable's table of precedences. A row of guidance that has not come has 0."""
    return f"{variable}/modified"
