"""A plume shows the course of each ensemble member through time at one place."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jma_config.values import SettingsError
from jma_ingest.geo.places import Place
from jma_ingest.output.emptiness import warn_of_no_values
from jma_ingest.output.pictures.captions import DPI, credit, run_note, subject_of, units_of
from jma_ingest.query.ensemble import Statistic
from jma_ingest.query.moments import local
from jma_ingest.query.planning import Plan
from jma_ingest.query.quantities import Output
from jma_ingest.query.tables import Table
from jma_ingest.stores.reading.values import Times
from jma_kernels.types import Floats


def save_plume(plan: Plan, place: Place, path: Path, file_format: str) -> None:
    """Draw the one quantity of a plan. If the plan has statistics, those are drawn and not the members."""
    question, moments = plan.question, plan.row_sets[0].times
    chances = {statistic.is_chance for statistic in question.statistics}
    if len(chances) > 1:
        raise SettingsError(
            "a plume has one scale, so --above and --below cannot go with --mean, --spread or --percentile"
        )
    table = Table.at_places(plan, [place])
    pieces = list(table.read())
    warn_of_no_values(table.doubts.without_values)
    courses = {
        output: np.concatenate([piece.arrays[output][..., 0] for piece in pieces])
        for output in question.outputs
        if output.role == "value"
    }
    figure = Figure((9, 4.8), layout="constrained")
    axes = figure.subplots()
    is_direction = question.is_direction(question.quantities[0])
    if question.statistics:
        _draw_statistics(axes, moments, courses, units_of(plan), is_direction)
    else:
        _draw_courses(axes, moments, courses[question.outputs[0]], list(question.members), is_direction)
    _mark_times(axes, plan)
    axes.set_ylabel("%" if True in chances else units_of(plan))
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.grid(alpha=0.3)
    where = f"{place.latitude:.3f}°N {place.longitude:.3f}°E"
    stores = f"\nfrom {', '.join(plan.source_names)}" if plan.source_names else ""
    axes.set_title(f"{subject_of(plan)} at {where}{stores}{run_note(plan)}", parse_math=False)
    credit(figure, plan)
    figure.savefig(path, format=file_format, dpi=DPI)


def _draw_statistics(
    axes: Axes, moments: Times, courses: dict[Output, Floats], units: str, is_direction: bool
) -> None:
    for output, values in courses.items():
        assert output.statistic
        style = "." if is_direction and output.statistic.kind == "mean" else ".-"
        axes.plot(np.array(moments, "datetime64[s]"), values, style, label=output.statistic.describe(units))
    for text in axes.legend().get_texts():
        text.set_parse_math(False)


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


def _mark_times(axes: Axes, plan: Plan) -> None:
    zone = plan.question.query.zone
    locator: Any = dates.AutoDateLocator(tz=zone)  # type: ignore[no-untyped-call]
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=zone))  # type: ignore[no-untyped-call]
    axes.set_xlabel(f"Valid time ({local(plan.row_sets[0].times[0], zone):%Z})")
