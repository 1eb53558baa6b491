"""Judge the cost of a query before any value is read, and refuse one that is beyond the settings."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from jma_config.serving import Serving
from jma_ingest import grids
from jma_ingest.errors import TooCostlyError
from jma_ingest.query.cost import map_costs_more, table_costs_more, values_answered
from jma_ingest.query.planning import Plan
from jma_ingest.query.tables import Table
from jma_ingest.zarr_io.regions import Region

if TYPE_CHECKING:
    from jma_ingest.geo.shapes import Shape

_MOST_CELLS_OF_AREAS = 2_000_000
"""Each cell of an area takes some dozens of bytes, for as long as its query lasts."""


def check_answer(serving: Serving, plan: Plan, places: int) -> None:
    if (count := values_answered(plan, places)) > serving.max_values_answered:
        raise TooCostlyError(
            f"the answer would have {count:,} values, and max_values_answered is "
            f"{serving.max_values_answered:,}; narrow it with start and end, or with var"
        )


def check_table(serving: Serving, table: Table) -> None:
    if table_costs_more(table, serving.max_values_read):
        raise _reads_too_much(serving, "narrow it with start and end, or have a series built for the store")


def check_map(serving: Serving, plan: Plan, region: Region) -> None:
    if map_costs_more(plan, region, serving.max_values_read):
        raise _reads_too_much(serving, "zoom in, or take a shorter period")


def _reads_too_much(serving: Serving, remedy: str) -> TooCostlyError:
    return TooCostlyError(
        f"the query would read more than the {serving.max_values_read:,} values of max_values_read; {remedy}"
    )


def check_areas(plan: Plan, shapes: Sequence["Shape"]) -> None:
    from jma_ingest.geo.coverage import Mesh

    for layout in plan.question.layouts:
        square_degrees = sum(shape.outline.area for shape in filter(Mesh(layout.geometry).may_reach, shapes))
        height, width = grids.cell_size(layout.geometry.grid)
        if (cells := int(square_degrees / (height * width))) > _MOST_CELLS_OF_AREAS:
            raise TooCostlyError(
                f"the areas cover {cells:,} cells, and at most {_MOST_CELLS_OF_AREAS:,} are allowed; "
                "choose fewer with name"
            )
