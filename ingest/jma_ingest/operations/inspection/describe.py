"""Show what is in a file: either its fields, or its sections octet by octet."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jma_config.catalog import Catalog
from jma_config.values import format_duration
from jma_ingest import times
from jma_ingest.errors import DeliveryError
from jma_ingest.formats.delivery import Delivery
from jma_ingest.formats.grib.field import Field, RunLength, Simple
from jma_ingest.formats.grib.messages import find_messages, grib2_sections
from jma_ingest.read.grib import read_with_headers
from jma_kernels.complex_packing import Groups

_SHOWN_OCTETS = 128


def field_summaries(path: Path, catalog: Catalog) -> Iterator[dict[str, Any]]:
    """Decode each field of a file, and yield its labels and statistics."""
    for number, (public, field) in enumerate(read_with_headers(path, catalog), 1):
        values = public.values
        known = values[~np.isnan(values)]
        meaning = field.meaning
        yield {
            "field": number,
            "variable": public.variable,
            "level": public.level,
            "member": public.member,
            "reference_time": times.iso(meaning.reference_time),
            "valid_time": times.iso(meaning.valid_time),
            "period_seconds": meaning.period,
            "codes": "/".join(map(str, meaning.codes)),
            "product_template": None if meaning.template is None else f"4.{meaning.template}",
            "packing": _packing(field),
            "shape": list(values.shape),
            "missing": values.size - known.size,
            "min": float(known.min()) if known.size else None,
            "mean": float(known.mean(dtype=np.float64)) if known.size else None,
            "max": float(known.max()) if known.size else None,
        }


def summary_line(summary: dict[str, Any]) -> str:
    parts = [f"{summary['field']:>4}", summary["variable"]]
    if summary["level"] is not None:
        parts.append(f"{summary['level']:g} hPa")
    if summary["member"] is not None:
        parts.append(f"member {summary['member']}")
    parts += [f"reference {summary['reference_time']}", f"valid {summary['valid_time']}"]
    if summary["period_seconds"]:
        parts.append(f"over {format_duration(summary['period_seconds'])}")
    rows, columns = summary["shape"]
    parts += [summary["packing"], f"{columns}x{rows}"]
    parts += [f"{name} {summary[name]:.6g}" for name in ("min", "mean", "max") if summary[name] is not None]
    return "  ".join([*parts, f"missing {summary['missing']}"])


def _packing(field: Field) -> str:
    match packing := field.packing:
        case RunLength():
            return f"5.200 run-length, {packing.width} bits"
        case Simple():
            return f"{'5.0' if field.meaning.edition == 2 else 'GRIB1'} simple, {packing.width} bits"
        case Groups():
            return f"5.3 complex, order {packing.order}" if packing.order else "5.2 complex"


def section_lines(path: Path) -> Iterator[str]:
    """Yield the octets of a file's sections as lines of hexadecimal.

    No template has to be understood for this, so it also shows what an unsupported file holds.
    """
    try:
        with Delivery(path) as delivery:
            for document in delivery.documents():
                source = delivery.open(document)
                for message in find_messages(source):
                    place = f"at offset {message.offset}, {message.size} octets"
                    yield f"{document.name}: GRIB{message.edition} message {place}"
                    if message.edition == 1:
                        yield from _rows(source.read(message.offset, min(message.size, _SHOWN_OCTETS)))
                        continue
                    yield from _rows(source.read(message.offset, 16))
                    for number, offset, size, octets in grib2_sections(source, message):
                        yield f"  section {number} at offset {offset}, {size} octets"
                        yield from _rows(octets[:size])
    except DeliveryError as error:
        raise error.at(file=str(path)) from None


def _rows(octets: bytes) -> Iterator[str]:
    """Yield octets in lines of 20, numbered from 1 as the GRIB specification numbers them."""
    for start in range(0, len(octets), 20):
        yield f"    {start + 1:>5}: {octets[start : start + 20].hex(' ')}"
