"""Maps, and animations of them."""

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
from jma_ingest.output.pictures.captions import DPI, credit, local_precedence, run_note, subject_of, units_of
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

_MOST_PIXELS = 900
_BAND_PIXELS = 120


class Frame(NamedTuple):
    """One time of a map."""

    time: int
    values: Floats
    period: int
    members: int
    """How many gave it any value."""


@dataclass
class Map:
    timeline: Timeline
    quantity: Quantity
    cut: Cut
    members: Sequence[int]
    statistic: Statistic

    def save(self, path: Path, file_format: str, moments: Times, advance: Callable[[int], None]) -> None:
        """Several times make an animation, all on one colour scale."""
        frames = []
        for time in moments.tolist():
            frames.append(self.frame(time))
            advance(1)
        if len(self.members) < self.timeline.geometry.depth and not any(frame.members for frame in frames):
            member = self.timeline.geometry.members[self.members[0]]
            raise SettingsError(f"member {member} was not delivered for that time, or has no value there")
        known = [(np.nanmin(frame.values), np.nanmax(frame.values)) for frame in frames if frame.members]
        if not known:
            warn_of_no_values([self.quantity])
        limits = (float(np.min(known)), float(np.max(known))) if known else (0.0, 1.0)
        as_delivered = len(self.members) == 1 and self.statistic.kind == "mean"
        attributes = self.timeline.attributes(self.quantity) if as_delivered else {}
        classes = classes_of(attributes, [frame.values for frame in frames])
        figures = (self._draw(frame, limits, classes) for frame in frames)
        if file_format != "gif":
            next(figures).savefig(path, format=file_format, dpi=DPI)
            return
        pictures = map(_as_picture, figures)
        next(pictures).save(path, "GIF", save_all=True, append_images=pictures, duration=250, loop=0)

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
        return self.timeline.consistently(
            moment := np.array([time]), [self.quantity], partial(self._read, moment)
        )

    def _read(self, moment: Times, reading: Reading) -> Frame:
        factor, parts, used = self._cells_per_pixel, [], np.zeros(len(self.members), np.bool_)
        for _, band in self.cut.bands(factor * _BAND_PIXELS):
            fields = reading.read(self.quantity, moment, band)[0, self.members]
            used |= ~np.isnan(fields).all(axis=(1, 2))
            values = self.statistic.of(fields, 0, self.timeline.is_direction(self.quantity))
            parts.append(values[::factor, ::factor] if self._is_direction else shrink(values, factor))
        period = int(reading.periods(self.quantity, moment)[0])
        return Frame(int(moment[0]), np.concatenate(parts), period, int(used.sum()))

    def _draw(self, frame: Frame, limits: tuple[float, float], classes: Sequence[Class]) -> Figure:
        canvas = Canvas(self.cut, grids.spacing(self.timeline.geometry.grid), self._cells_per_pixel)
        units = units_of(self.timeline, self.quantity)
        if classes:
            canvas.paint_classes(frame.values, classes)
        elif self._is_rain:
            period = times.HOUR if units == "mm/h" else frame.period or times.DAY
            canvas.paint_rain(frame.values, period, units)
        elif self._is_direction:
            canvas.paint_scale(frame.values, "hsv", (0, 360), units)
        elif self.statistic.kind == "above":
            canvas.paint_scale(frame.values, "YlOrRd", (0, 100), "%")
        else:
            scheme = "Spectral_r" if self.statistic.kind == "mean" else "YlOrRd"
            canvas.paint_scale(frame.values, scheme, limits, units)
        credit(figure := canvas.finish(self._title(frame)), self.timeline)
        return figure

    def _title(self, frame: Frame) -> str:
        subject = subject_of(self.timeline, self.quantity) + self._members_label(frame)
        period = f"{format_duration(frame.period)} to " if frame.period and not self.quantity.total else ""
        return f"{subject}\n{period}{local_precedence(self.timeline, frame.time)}{run_note(self.timeline)}"

    def _members_label(self, frame: Frame) -> str:
        members, delivered = self.timeline.geometry.members, counted(frame.members, "member")
        units = units_of(self.timeline, self.quantity)
        if self.statistic.kind == "above":
            return f": chance of more than {self.statistic.threshold:g} {units} ({delivered})"
        if len(self.members) == 1 and self.statistic.kind == "mean":
            return f", member {members[self.members[0]]}" if members else ""
        return f", {self.statistic.kind} of {delivered}"


def _as_picture(figure: Figure) -> Image.Image:
    figure.savefig(file := io.BytesIO(), format="png", dpi=80)
    return Image.open(file).convert("RGB")
