"""Draw maps, and animations of them."""

import io
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from jma_config.values import SettingsError, format_duration
from jma_ingest import grids, times
from jma_ingest.output.emptiness import warn_of_no_values
from jma_ingest.output.pictures.canvas import Canvas
from jma_ingest.output.pictures.captions import DPI, credit, local_time_text, run_note, subject_of, units_of
from jma_ingest.output.pictures.classes import Class, classes_of
from jma_ingest.output.pictures.rain_classes import shrink
from jma_ingest.query.cut import Cut
from jma_ingest.query.ensemble import Statistic
from jma_ingest.query.quantities import RATE, Quantity, Reading
from jma_ingest.query.timeline import Timeline
from jma_ingest.stores.layout.base import RAIN, TOTAL
from jma_ingest.stores.reading.values import Times
from jma_ingest.text import counted
from jma_kernels.types import Floats

_MOST_PIXELS = 900  # A grid with a longer side than this is shrunk.
_BAND_PIXELS = 120  # The cells for this many rows of pixels are read at once.


class Frame(NamedTuple):
    """A frame holds the pixels of a map at one time."""

    time: int
    values: Floats
    period: int
    members: int
    """The frame has values from this many of the ensemble's members."""


@dataclass
class Map:
    timeline: Timeline
    quantity: Quantity
    cut: Cut
    members: Sequence[int]
    statistic: Statistic

    def save(self, path: Path, file_format: str, moments: Times, advance: Callable[[int], None]) -> None:
        """Save a picture of one time, or a GIF of several times that are all on one colour scale."""
        frames = []
        for time in moments.tolist():
            frames.append(self.frame(time))
            advance(1)
        self._check_values(frames)
        limits = _value_range(frames)
        attributes = self.timeline.attributes(self.quantity) if self._is_one_member else {}
        classes = classes_of(attributes, [frame.values for frame in frames])
        figures = (self._draw(frame, limits, classes) for frame in frames)
        if file_format != "gif":
            next(figures).savefig(path, format=file_format, dpi=DPI)
            return
        pictures = map(_as_picture, figures)
        next(pictures).save(path, "GIF", save_all=True, append_images=pictures, duration=250, loop=0)

    def _check_values(self, frames: Sequence[Frame]) -> None:
        """If no frame has a value, warn, or raise SettingsError if only some members were chosen."""
        if any(frame.members for frame in frames):
            return
        if len(self.members) < self.timeline.geometry.depth:
            member = self.timeline.geometry.members[self.members[0]]
            raise SettingsError(f"member {member} was not delivered for that time, or has no value there")
        warn_of_no_values([self.quantity])

    @property
    def _is_one_member(self) -> bool:
        """Return whether the map shows values as they were delivered, and not a statistic of them."""
        return len(self.members) == 1 and self.statistic.kind == "mean"

    @property
    def _is_rain(self) -> bool:
        return self.quantity.variable in (RAIN, RATE, TOTAL) and self.statistic.kind == "mean"

    @property
    def _is_direction(self) -> bool:
        return self.timeline.is_direction(self.quantity) and self.statistic.kind == "mean"

    @property
    def _cells_per_pixel(self) -> int:
        return math.ceil(max(self.cut.rows.size, self.cut.columns.size) / _MOST_PIXELS)

    def frame(self, time: int) -> Frame:
        """Return the pixels for one time, from a consistent read."""
        moment = np.array([time])
        return self.timeline.consistently(moment, [self.quantity], partial(self._read, moment))

    def _read(self, moment: Times, reading: Reading) -> Frame:
        factor = self._cells_per_pixel
        parts = []
        used = np.zeros(len(self.members), np.bool_)
        for _, band in self.cut.bands(factor * _BAND_PIXELS):
            fields = reading.read(self.quantity, moment, band)[0, self.members]
            used |= ~np.isnan(fields).all(axis=(1, 2))
            values = self.statistic.of(fields, 0, self.timeline.is_direction(self.quantity))
            # The largest of several directions means nothing, so a pixel shows just one of its cells.
            parts.append(values[::factor, ::factor] if self._is_direction else shrink(values, factor))
        period = int(reading.periods(self.quantity, moment)[0])
        return Frame(int(moment[0]), np.concatenate(parts), period, int(used.sum()))

    def _draw(self, frame: Frame, limits: tuple[float, float], classes: Sequence[Class]) -> Figure:
        canvas = Canvas(self.cut, grids.spacing(self.timeline.geometry.grid), self._cells_per_pixel)
        units = units_of(self.timeline, self.quantity)
        if classes:
            canvas.paint_classes(frame.values, classes)
        elif self._is_rain:
            period = frame.period or times.DAY
            if units == "mm/h":
                period = times.HOUR
            canvas.paint_rain(frame.values, period, units)
        elif self._is_direction:
            canvas.paint_scale(frame.values, "hsv", (0, 360), units)
        elif self.statistic.kind == "above":
            canvas.paint_scale(frame.values, "YlOrRd", (0, 100), "%")
        else:
            scheme = "Spectral_r" if self.statistic.kind == "mean" else "YlOrRd"
            canvas.paint_scale(frame.values, scheme, limits, units)
        figure = canvas.finish(self._title(frame))
        credit(figure, self.timeline)
        return figure

    def _title(self, frame: Frame) -> str:
        subject = subject_of(self.timeline, self.quantity) + self._members_label(frame)
        period = f"{format_duration(frame.period)} to " if frame.period and not self.quantity.total else ""
        return f"{subject}\n{period}{local_time_text(self.timeline, frame.time)}{run_note(self.timeline)}"

    def _members_label(self, frame: Frame) -> str:
        members = self.timeline.geometry.members
        delivered = counted(frame.members, "member")
        units = units_of(self.timeline, self.quantity)
        if self.statistic.kind == "above":
            return f": chance of more than {self.statistic.threshold:g} {units} ({delivered})"
        if self._is_one_member:
            return f", member {members[self.members[0]]}" if members else ""
        return f", {self.statistic.kind} of {delivered}"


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
