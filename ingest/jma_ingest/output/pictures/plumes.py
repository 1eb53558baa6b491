"""A plume shows the course of each ensemble member through time at one place."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jma_ingest.geo.places import Place
from jma_ingest.output.emptiness import warn_of_no_values
from jma_ingest.output.pictures.captions import DPI, credit, run_note, subject_of, units_of
from jma_ingest.query.ensemble import Statistic
from jma_ingest.query.point import Points
from jma_ingest.query.quantities import Quantity
from jma_ingest.query.timeline import Timeline
from jma_ingest.stores.reading.values import Times
from jma_kernels.types import Floats


def save_plume(
    timeline: Timeline,
    quantity: Quantity,
    place: Place,
    members: Sequence[int],
    moments: Times,
    path: Path,
    file_format: str,
) -> None:
    cell = Points([place], timeline.geometry).cells
    values = timeline.gather(
        moments,
        [quantity],
        lambda reading, times: reading.read(quantity, times, cell)[:, members, 0],
        [len(members)],
    )
    if np.isnan(values).all():
        warn_of_no_values([quantity])
    figure = Figure((9, 4.8), layout="constrained")
    axes = figure.subplots()
    labels = [timeline.geometry.members[member] for member in members] if timeline.geometry.members else []
    _draw_courses(axes, moments, values, labels, timeline.is_direction(quantity))
    _mark_times(axes, timeline, int(moments[0]))
    axes.set_ylabel(units_of(timeline, quantity))
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.grid(alpha=0.3)
    where = f"{place.latitude:.3f}°N {place.longitude:.3f}°E"
    axes.set_title(f"{subject_of(timeline, quantity)} at {where}{run_note(timeline)}", parse_math=False)
    credit(figure, timeline)
    figure.savefig(path, format=file_format, dpi=DPI)


def _draw_courses(axes: Axes, moments: Times, values: Floats, members: list[int], is_direction: bool) -> None:
    """Draw a line for each member. Several members also get their mean, and the control is marked."""
    when = np.array(moments, "datetime64[s]")
    # Directions are drawn as dots alone, since a line from 359 to 1 would cross the whole picture.
    member_style = "." if is_direction else ".-"
    bold_style = "." if is_direction else "-"
    if len(members) <= 1:
        axes.plot(when, values, member_style, color="#10243e")
        return
    lines = axes.plot(when, values, member_style, color="#7fa7d6", linewidth=0.7, markersize=2)
    lines[0].set_label(f"{(~np.isnan(values)).any(axis=0).sum()} members")
    mean = Statistic().of(values, 1, is_direction)
    axes.plot(when, mean, bold_style, color="#10243e", linewidth=2.2, label="mean")
    if 0 in members:
        control = values[:, members.index(0)]
        axes.plot(when, control, bold_style, color="#d1495b", linewidth=1.4, label="control")
    axes.legend()


def _mark_times(axes: Axes, timeline: Timeline, first: int) -> None:
    locator: Any = dates.AutoDateLocator(tz=timeline.zone)  # type: ignore[no-untyped-call]
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=timeline.zone))  # type: ignore[no-untyped-call]
    axes.set_xlabel(f"Valid time ({timeline.local(first):%Z})")
