"""Write the table of `point` and `area` as JSON, with the same columns and the same digits as in CSV."""

import json
from collections.abc import Callable, Iterable, Sequence
from datetime import tzinfo
from typing import TextIO

import numpy as np

from jma_ingest.output import csv_text
from jma_ingest.output.csv_text import Column
from jma_ingest.output.table import CellFormat, columns_of, header_of, headings_of
from jma_ingest.query.progress import Advance
from jma_ingest.query.tables import Table
from jma_ingest.stores.reading.values import Times
from jma_kernels.types import Floats

_NULL = "null"


def write_json_table(
    table: Table, out: TextIO, advance: Advance, warnings: Callable[[], Sequence[str]]
) -> None:
    """Write one object. `warnings` is called last, because reading the table is what gives them."""
    question = table.plan.question
    units = {
        heading: output.attributes(question.variables).get("units", "")
        for output in question.outputs
        if output.role != "time"
        for heading in headings_of(output, question.members)
    }
    out.write(f'{{"columns":{_json(header_of(table))},"units":{_json(units)},"rows":[')
    for number, columns in enumerate(columns_of(table, _JSON_CELLS, advance)):
        out.write(("," if number else "") + ",".join(f"[{row}]" for row in csv_text.joined_rows(columns)))
    out.write(f'],"attributes":{_json(table.plan.attributes)},"warnings":{_json(warnings())}}}')


def _json(value: object) -> str:
    return json.dumps(value, separators=(",", ":"))


def _text_cells(texts: Iterable[str]) -> Column:
    return np.array(list(map(_json, texts)), object)


def _number_cells(values: Floats) -> Column:
    """JSON has no infinity, so the spread of directions that cancel is null too."""
    return csv_text.number_cells(np.where(np.isinf(values), np.nan, values), _NULL)


def _time_cells(moments: Times, zone: tzinfo) -> Column:
    return np.asarray(np.add(np.add('"', csv_text.time_cells(moments, zone)), '"'))


_JSON_CELLS = CellFormat(_text_cells, _number_cells, _time_cells, _NULL)
