"""Open a delivery as a lazy xarray dataset, made from the same plan as its store."""

import itertools
import pickle
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, cast

import numpy as np
import xarray
from numpy.typing import NDArray
from xarray.backends import CachingFileManager

from jma_config.settings import Config, as_if_from_toml, load_settings
from jma_ingest.errors import ChangedError, DeliveryError, UnsupportedError
from jma_ingest.formats.source import Source
from jma_ingest.grids import Window
from jma_ingest.pipeline.decoding import paint
from jma_ingest.plan.gridded import Layers, Plan
from jma_ingest.plan.planner import Ignored, Planner
from jma_ingest.plan.walk import plan_delivery
from jma_ingest.read.grib import OpenDelivery
from jma_ingest.read.lazy import undecoded_dataset
from jma_ingest.stores.guidance.writing import record_row
from jma_ingest.stores.layout.arrays import period_table
from jma_ingest.stores.layout.base import TOTAL, Layout, Slot
from jma_ingest.stores.layout.gridded import GriddedLayout, geometry_of
from jma_ingest.stores.runs.rain import rain_between, steps_within
from jma_ingest.stores.writing.growth import grown
from jma_ingest.stores.writing.table_entries import Tables, record_shard
from jma_ingest.zarr_io.array import Array
from jma_ingest.zarr_io.geometry import Geometry
from jma_ingest.zarr_io.regions import Indices
from jma_kernels.types import Floats


def open_delivery(
    path: Path, group: str | None, config: Config | None, decoding: dict[str, Any]
) -> xarray.Dataset:
    """Open a delivery, and pass `decoding` on to `xarray.decode_cf`.

    xarray's file manager opens the file again after `close`, and in any process that unpickles the dataset.
    """
    manager = CachingFileManager(_Contents, path.absolute(), group, _frozen(config), mode="r")
    contents = manager.acquire()
    undecoded = undecoded_dataset(contents.layout, _Reader(manager, contents.edition))
    for name, array in contents.arrays.items():
        if array.role == "shards":  # A field is decoded whole, so a smaller chunk would only repeat the work.
            undecoded[name].encoding["preferred_chunks"] = dict.fromkeys(array.dimensions[:-2], 1)
    dataset = xarray.decode_cf(undecoded, **decoding)
    dataset.set_close(manager.close)
    return dataset


def _frozen(config: Config | None) -> Path | bytes | None:
    """Return the settings in a form that the file manager can hash, and that the caller cannot change later.

    A file's path is made absolute, and a mapping is pickled.
    """
    if isinstance(config, Mapping):
        return pickle.dumps(as_if_from_toml(config))
    return Path(config).absolute() if config else None


@dataclass(frozen=True)
class _Reader:
    """A delivery's `Read` function raises if the file or the settings have changed since the opening."""

    manager: CachingFileManager[Any]
    edition: tuple[object, ...]

    def __call__(self, array: Array, indices: list[Indices]) -> NDArray[Any]:
        with self.manager.acquire_context() as contents:
            try:
                if contents.edition != self.edition:
                    raise ChangedError("it, or the settings, are not as they were when it was opened")
                with contents.file.unchanged():
                    return np.asarray(contents.read(array, indices))
            except DeliveryError as error:
                raise error.at(file=str(contents.path)) from None


class _Contents:
    """The contents are what a store would hold if this were its only delivery. Fields decode on demand."""

    def __init__(self, path: Path, group: str | None, config: Path | bytes | None, mode: str) -> None:
        """Plan the delivery. `mode` is unused, but the file manager always passes one after unpickling."""
        self.path = path
        try:
            self.file = OpenDelivery(path)
            settings = load_settings(pickle.loads(config) if isinstance(config, bytes) else config)
            plans = self._plans(Planner(settings), group)
        except DeliveryError as error:
            raise error.at(file=str(path)) from None
        layout: Layout | None = None
        for _, plan in plans:
            layout = grown(layout, plan.update)
        assert layout
        self.layout, self.arrays = layout, layout.arrays()
        signature = self.file.delivery.signature
        self.edition = (signature.size, signature.modified_ns, replace(layout, id=""))
        """Two openings have the same edition only if they saw the same file and gave it the same layout."""
        tables = [array for array in self.arrays.values() if array.role == "table"]
        self._tables = {array.name: np.full(array.shape, array.fill, array.dtype) for array in tables}
        self._shards: dict[Slot, tuple[Source, Layers]] = {}
        for source, plan in plans:
            self._record(source, plan)
        self._rain_starts = steps_within(layout, self._shards)
        for step, start in self._rain_starts.items():
            self.set_period(step, (step.lead or 0) - start)

    def _record(self, source: Source, plan: Plan) -> None:
        """Note where a plan's fields are, and fill in the tables as a commit would."""
        self._shards |= {slot: (source, layers) for slot, layers in plan.pieces.items()}
        for shard in plan.update.shards:
            record_shard(cast(Tables[GriddedLayout], self), shard, won=True)  # Only such a store has shards.
        for row in plan.update.rows:
            record_row(self, row, won=True)

    def _plans(self, planner: Planner, group: str | None) -> list[tuple[Source, Plan]]:
        """Return the delivery's plans for the store named by `group`, or for its only store."""
        stores: dict[str, list[tuple[Source, Plan]]] = {}
        delivery = self.file.delivery
        reason = Ignored.NOT_SELECTED
        for planned in plan_delivery(planner, delivery, delivery.signature.modified_ns, lambda _: None):
            if planned.error:
                raise planned.error
            if planned.ignored:
                reason = planned.ignored
            for source, plan in planned.plans:
                stores.setdefault(plan.update.store, []).append((source, plan))
        if not stores:
            raise UnsupportedError(reason.value)
        if group not in stores and (group or len(stores) > 1):
            raise ValueError(f"{self.path} feeds {' and '.join(stores)}; name one with group=")
        return stores[group or next(iter(stores))]

    def close(self) -> None:
        self.file.delivery.close()

    def set_period(self, slot: Slot, period: int) -> None:
        self._tables[period_table(slot.variable)][self.layout.position(slot.time, slot.lead)] = period

    def table(self, name: str) -> NDArray[Any]:
        return self._tables[name]

    def read(self, array: Array, indices: list[Indices]) -> NDArray[Any]:
        """Return an array's values at every combination of the indices."""
        if array.role == "table":
            return self._tables[array.name][np.ix_(*indices)]
        geometry = geometry_of(self.layout)
        assert geometry  # Only such a store has shards.
        *leading, rows, columns = indices
        values = np.empty([along.size for along in indices], np.float32)
        top, left = int(rows.min()), int(columns.min())
        height, width = int(rows.max()) - top + 1, int(columns.max()) - left + 1
        window = Window(geometry.window.top + top, geometry.window.left + left, height, width)
        for target, source in zip(np.ndindex(values.shape[:-2]), itertools.product(*leading), strict=True):
            at = dict(zip(array.dimensions, map(int, source), strict=False))
            slot = self.layout.slot_at(array.name, list(at.values()))
            field = self._field(geometry, slot, at.get("member", 0), at.get("level", 0), window)
            values[target] = field[np.ix_(rows - top, columns - left)]
        return values

    def _field(self, geometry: Geometry, slot: Slot, member: int, level: int, window: Window) -> Floats:
        """Decode a window of one field. A step of rain is worked out from the totals at its two ends."""
        if (start := self._rain_starts.get(slot)) is not None:
            before = None
            if start:
                before = self._field(geometry, Slot(TOTAL, slot.time, start), member, level, window)
            after = self._field(geometry, slot._replace(variable=TOTAL), member, level, window)
            return rain_between(before, after)
        shard_number, layer = geometry.shard_and_layer(level)
        out = np.full((1, window.rows, window.columns), np.nan, np.float32)
        if shard := self._shards.get(slot._replace(shard_number=shard_number)):
            source, layers = shard
            pieces = [piece._replace(member=0) for piece in layers[layer] if piece.member == member]
            paint(source, pieces, window, out)
        return out.reshape(window.rows, window.columns)
