"""Work out the arrays of a grid's dataset when they are used, either directly or as tasks of Dask."""

import math
import uuid
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jma_config.values import SettingsError
from jma_ingest.output.axes import Axes
from jma_ingest.query.cut import Cut
from jma_ingest.query.doubts import Doubts
from jma_ingest.query.evaluation import Arrays
from jma_ingest.query.grids import Grid
from jma_ingest.query.planning import Plan
from jma_ingest.query.progress import unreported
from jma_ingest.query.quantities import Output
from jma_ingest.query.rows import Rows
from jma_ingest.read.lazy import lazy_array
from jma_ingest.read.stored import Chunks
from jma_ingest.zarr_io.array import Array
from jma_ingest.zarr_io.regions import Indices, Rectangle

_FRAMES_IN_A_TASK = 4032
"""A task of Dask reads about this many frames, unless one row needs more. For radar, that is four weeks."""


def _dtype(output: Output) -> str:
    return "datetime64[ns]" if output.role == "time" else output.dtype


def empty_array(shape: Sequence[int], output: Output) -> NDArray[Any]:
    """Return an array for an output, in which every value is missing."""
    return np.full(shape, "NaT" if output.role == "time" else np.nan, _dtype(output))


def for_xarray(values: NDArray[Any], output: Output) -> NDArray[Any]:
    """Return an output's values, with seconds since 1970 turned into NumPy's times."""
    if output.role != "time":
        return values
    is_known = ~np.isnan(values)
    times = np.where(is_known, values, 0).astype(np.int64).astype("datetime64[s]")
    return np.where(is_known, times, np.datetime64("NaT", "s"))


class OnDemand:
    """This reads the variables that are made of one stored variable or total. It can be pickled.

    One pass over the frames gives them all, such as a peak and its time, so no pass is made twice.
    """

    def __init__(self, plan: Plan, cut: Cut, axes: Axes, stem: str) -> None:
        self._plan, self._cut, self._axes = plan, cut, axes
        self._outputs = {
            name: outputs for name, outputs in axes.variables.items() if outputs[0].quantity.stem == stem
        }
        self._first = next(iter(self._outputs.values()))
        self._dimensions = axes.dimensions(self._first[0])
        self._unclaimed: dict[tuple[str, bytes], NDArray[Any]] = {}
        """The last pass left these arrays. Each is given out once, so a later read sees any correction."""
        self._has_warned = False
        self.shape = tuple(map(axes.size, self._dimensions))
        self.ndim = len(self.shape)
        self.dtype = np.dtype([(name, _dtype(outputs[0])) for name, outputs in self._outputs.items()])

    def lazy_arrays(self) -> dict[str, Any]:
        """Return an array for each variable, which xarray can index without reading it."""
        arrays = [
            Array(name, "shards", self._dimensions, self.shape, self.shape, _dtype(outputs[0]), None)
            for name, outputs in self._outputs.items()
        ]
        return {array.name: lazy_array(array, self._read_variable) for array in arrays}

    def _read_variable(self, array: Array, indices: list[Indices]) -> NDArray[Any]:
        key = b";".join(b"%d:%s" % (along.size, along.tobytes()) for along in indices)
        if (values := self._unclaimed.pop((array.name, key), None)) is None:
            found = self._read(indices, threads=None)
            values = found.pop(array.name)
            self._unclaimed = {(name, key): other for name, other in found.items()}
        return values

    def dask_arrays(self, chunks: Chunks) -> dict[str, Any]:
        """Return a Dask array for each variable. They are the fields of one structured array."""
        import dask.array

        sizes: dict[str, Any] = self._sensible_chunks()
        if isinstance(chunks, Mapping):
            if unknown := set(chunks) - set(self._axes.coordinates):
                raise SettingsError(f"`chunks`: the dataset has no dimension {min(unknown)}")
            sizes |= chunks
        elif type(chunks) is int:
            sizes = dict.fromkeys(self._dimensions, chunks)
        elif chunks != "auto":
            raise SettingsError('`chunks`: give "auto", a number, or a dict of sizes by dimension')
        combined = dask.array.from_array(  # type: ignore[no-untyped-call]
            self,
            tuple(sizes.get(dimension, -1) for dimension in self._dimensions),
            name=f"jma-ingest-{uuid.uuid4().hex}",  # Two datasets must not share results, as stores change.
            fancy=False,
            meta=np.empty((0,) * self.ndim, self.dtype),
        )
        return {name: combined[name] for name in self._outputs}

    def __getitem__(self, key: tuple[slice | int, ...]) -> NDArray[Any]:
        """Return a block of the structured array. Dask's own threads or processes are at work, so use one."""
        chosen = [np.arange(size)[part] for size, part in zip(self.shape, key, strict=True)]
        combined = np.empty([along.size for along in chosen], self.dtype)
        if combined.size:
            for name, values in self._read(list(map(np.atleast_1d, chosen)), threads=1).items():
                combined[name] = values
        return combined.reshape([along.size for along in chosen if along.ndim])

    def _sensible_chunks(self) -> dict[str, Any]:
        """Return chunks that are one row of tiles high, and that are neither too large nor too slow."""
        layout, rows = self._plan.question.layouts[0], self._plan.row_sets[-1]
        height = min(layout.geometry.tile[0], self._cut.rows.size)
        heights = np.unique(self._cut.rows // layout.geometry.tile[0], return_counts=True)[1]
        frames = max(rows.frame_count() / rows.times.size, 1)
        fitting = Grid(self._plan, self._cut.region).rows_at_once(height)
        along_time = max(min(fitting, math.floor(_FRAMES_IN_A_TASK / frames)), 1)
        return {
            "time": along_time,
            "init_time": 1,
            "lead_time": fitting,
            "level": 1,
            "latitude": tuple(heights.tolist()),
        }

    def _read(self, indices: list[Indices], threads: int | None) -> dict[str, NDArray[Any]]:
        """Return each variable at every combination of the indices, which are given for each dimension."""
        chosen = dict(zip(self._dimensions, indices, strict=True))
        found = {
            name: empty_array([along.size for along in indices], outputs[0])
            for name, outputs in self._outputs.items()
        }
        grid = Grid(
            self._plan,
            Rectangle(self._cut.rows[indices[-2]], self._cut.columns[indices[-1]]),
            threads=threads,
        )
        for run_target, all_rows in self._row_sets(chosen):
            # A run need not have every lead that another run has.
            wanted, positions = chosen[self._axes.time_dimensions[-1]], self._axes.time_position(all_rows)[1]
            (targets,) = np.nonzero(np.isin(wanted, positions))
            targets = targets[wanted[targets].argsort(kind="stable")]
            if not targets.size:
                continue
            rows = all_rows.take(positions.searchsorted(wanted[targets]))
            for level_target, level in enumerate(chosen.get("level", [0])):
                one = rows.only(self._first[level].quantity)
                self._fill(found, grid, one, run_target, targets, level_target, chosen.get("member"))
        self._warn_once(grid.doubts)
        return found

    def _row_sets(self, chosen: Mapping[str, Indices]) -> list[tuple[tuple[int, ...], Rows]]:
        """Return the rows of each chosen run, with its position if there is an axis of runs."""
        if "init_time" not in chosen:
            return [((), self._plan.row_sets[0])]
        return [((target,), self._plan.row_sets[run]) for target, run in enumerate(chosen["init_time"])]

    def _fill(
        self,
        found: dict[str, NDArray[Any]],
        grid: Grid,
        rows: Rows,
        run_target: tuple[int, ...],
        targets: Indices,
        level_target: int,
        members: Indices | None,
    ) -> None:
        """Read some rows of one level, and put them at `targets` along the last axis of time."""
        level = (level_target,) if "level" in self._dimensions else ()

        def take(some: slice, band: slice, arrays: Arrays) -> None:
            for output, values in arrays.items():
                all_members = () if members is None else (slice(None),)
                index: Any = (*run_target, targets[some], *all_members, *level, band)
                found[output.name][index] = for_xarray(values[:, 0 if members is None else members], output)

        grid.read(rows, take, grid.band_height, unreported)

    def _warn_once(self, doubts: Doubts) -> None:
        """Give the warnings of the first read that has any, and not those of every further chunk."""
        if not self._has_warned:
            self._has_warned = doubts.warn()
