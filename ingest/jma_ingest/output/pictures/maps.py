"""Draw maps, and animations of them."""

import io
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from jma_config.values import SettingsError, format_duration
from jma_ingest import grids
from jma_ingest.output.emptiness import warn_of_no_values
from jma_ingest.output.pictures.canvas import Canvas
from jma_ingest.output.pictures.captions import DPI, credit, local_time_text, run_note, subject_of, units_of
from jma_ingest.output.pictures.classes import Class, classes_of
from jma_ingest.output.pictures.rain_classes import shrink
from jma_ingest.output.subject import Subject
from jma_ingest.query.cut import Cut
from jma_ingest.query.evaluation import Arrays
from jma_ingest.query.grids import Grid, has_period
from jma_ingest.query.planning import Plan
from jma_ingest.query.progress import Advance, part_of, unreported
from jma_ingest.text import counted
from jma_kernels.types import Floats

_MOST_PIXELS = 900  # A grid with a longer side than this is shrunk.


class Frame(NamedTuple):
    """A frame holds the pixels of a map at one time."""

    time: int
    values: Floats
    period: int
    members: int
    """The frame has values from this many of the ensemble's members."""
    source: str
    """If stores are joined, this names the one in which the frame ends."""


class Map:
    """A map shows the first output of a plan that has one quantity, and at most one member or statistic."""

    def __init__(self, plan: Plan, cut: Cut) -> None:
        self._plan, self._cut = plan, cut
        self._question = question = plan.question
        self._subject = subject = Subject(question)
        self._output, self._quantity, self._statistic = subject.output, subject.quantity, subject.statistic
        self._grid = Grid(plan, cut.region)
        self._cells_per_pixel = math.ceil(max(cut.rows.size, cut.columns.size) / _MOST_PIXELS)

    def save(self, path: Path, file_format: str, numbers: Sequence[int], advance: Advance) -> None:
        """Save a picture of the row with one number, or a GIF of several that are all on one colour scale."""
        frames = [self.frame(number, part_of(advance, 1 / len(numbers))) for number in numbers]
        self._check_values(frames)
        limits = _value_range(frames)
        classes = classes_of(self._subject.class_attributes, [frame.values for frame in frames])
        figures = (self._draw(frame, limits, classes) for frame in frames)
        if file_format != "gif":
            next(figures).savefig(path, format=file_format, dpi=DPI)
            return
        pictures = map(_as_picture, figures)
        next(pictures).save(path, "GIF", save_all=True, append_images=pictures, duration=250, loop=0)

    def _check_values(self, frames: Sequence[Frame]) -> None:
        """Give any warnings. If no frame has a value and only one member was chosen, raise SettingsError."""
        is_empty = not any(frame.members for frame in frames)
        members = self._question.members
        if is_empty and len(members) == 1 and max(one.geometry.depth for one in self._question.layouts) > 1:
            raise SettingsError(f"member {members[0]} was not delivered for that time, or has no value there")
        self._grid.doubts.warn()
        if is_empty:
            warn_of_no_values([self._quantity])

    def frame(self, number: int, advance: Advance = unreported) -> Frame:
        """Return the pixels for the row with this number, from a consistent read."""
        rows = self._plan.row_sets[0].take(np.array([number]))
        factor = self._cells_per_pixel
        parts: dict[int, Floats] = {}

        def take(_: slice, band: slice, arrays: Arrays) -> None:
            values = arrays[self._output][0, 0]
            # The largest of several directions means nothing, so a pixel shows just one of its cells.
            is_direction = self._subject.is_direction
            parts[band.start] = values[::factor, ::factor] if is_direction else shrink(values, factor)

        details = self._grid.read(rows, take, math.ceil(self._grid.band_height / factor) * factor, advance)
        return Frame(
            int(rows.times[0]),
            np.concatenate(list(parts.values())),
            int(details.periods[self._quantity][0]),
            int(details.flags[self._quantity].has_value.sum()),
            self._plan.source_labels[details.source_numbers[0]],
        )

    def _draw(self, frame: Frame, limits: tuple[float, float], classes: Sequence[Class]) -> Figure:
        spacing = grids.spacing(self._question.layouts[0].geometry.grid)
        canvas = Canvas(self._cut, spacing, self._cells_per_pixel)
        units = units_of(self._plan)
        if classes:
            canvas.paint_classes(frame.values, classes)
        elif self._subject.is_rain:
            canvas.paint_rain(frame.values, self._subject.rain_period(frame.period), units)
        elif self._subject.is_direction:
            canvas.paint_scale(frame.values, "hsv", (0, 360), units)
        elif self._statistic.is_chance:
            canvas.paint_scale(frame.values, "YlOrRd", (0, 100), "%")
        else:
            scheme = "YlOrRd" if self._statistic.kind == "spread" else "Spectral_r"
            canvas.paint_scale(frame.values, scheme, limits, units)
        figure = canvas.finish(self._title(frame))
        credit(figure, self._plan)
        return figure

    def _title(self, frame: Frame) -> str:
        when = local_time_text(self._plan, frame.time)
        if self._output.is_peak or isinstance(self._quantity.total, str):
            when = f"{local_time_text(self._plan, frame.time - frame.period)} to {when}"
        elif frame.period and has_period(self._question, self._quantity) and not self._quantity.total:
            when = f"{format_duration(frame.period)} to {when}"
        source = f", {frame.source}" if frame.source else ""
        return f"{subject_of(self._plan)}{self._members_label(frame)}\n{when}{source}{run_note(self._plan)}"

    def _members_label(self, frame: Frame) -> str:
        delivered = counted(frame.members, "member")
        statistic = self._statistic.describe(units_of(self._plan))
        if self._statistic.is_chance:
            return f": {statistic} ({delivered})"
        if self._subject.is_one_member:
            return "".join(f", member {member}" for member in self._question.members)
        return f", {statistic} of {delivered}"


def _value_range(frames: Sequence[Frame]) -> tuple[float, float]:
    """Return the lowest and the highest value of all frames, or 0 and 1 if they have no value."""
    extremes = [(np.nanmin(frame.values), np.nanmax(frame.values)) for frame in frames if frame.members]
    if not extremes:
        return 0.0, 1.0
    return float(np.min(extremes)), float(np.max(extremes))


def _as_picture(figure: Figure) -> Image.Image:
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=80)
    return Image.open(file).convert("RGB")
