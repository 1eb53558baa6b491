"""Random queries get the answers of a plain calculation, however they are asked and however they are added.

A failure prints the seed and the query. The seed alone draws that query again, and its thousands give the
number of its world.
"""

from collections import Counter
from contextlib import ExitStack, contextmanager
from random import Random
from unittest.mock import patch

import numpy as np
import pytest
import xarray as xr

import jma_ingest
from jma_config.values import SettingsError
from tests.processes import SOAK, call
from tests.query import reference
from tests.query.questions import STORES, ZONES, draw_query, flags, rows_of_dataset, rows_of_table, traits_of
from tests.query.records import Cells, Points, Rectangles, read_records
from tests.query.worlds import AREAS, PLACES, make_world

WORLDS, QUERIES = (4, 200) if SOAK else (2, 58)
BOXES = None, (36.1, 38.9, 136.6, 141.4), (37.2, 40.0, 135.0, 137.8)
_KERNELS = {"adding.MOST_VALUES_FOR_NUMPY": 0}
_TILES = _KERNELS | {"adding._FEWEST_CELLS_FOR_TILES": 0}
_SMALL_PIECES = {
    "adding.VALUES_AT_ONCE": 2000,
    "grids._VALUES_AT_ONCE": 3000,
    "grids._VALUES_IN_A_BAND": 200,
    "tilewise._MOST_MOVES_IN_A_BATCH": 5,
}
WAYS = {
    "NumPy": {},
    "kernels": _KERNELS,
    "tiles": _TILES,
    "NumPy in pieces": _SMALL_PIECES,
    "kernels in pieces": _KERNELS | _SMALL_PIECES,
    "tiles in pieces": _TILES | _SMALL_PIECES,
}

MUST_BE_EXERCISED = {
    *STORES,
    *ZONES,
    *WAYS.keys() - {"NumPy"},
    *reference.STATISTICS,
    *("UTC", "start", "end", "time", "latest", "one run", "all runs", "lead"),
    *("var", "level", "member", "units", "every", "allow_missing"),
    *("sum of a length", "several sums", "sum month", "sum year", "sum all"),
    *("peak month", "peak year", "peak all", "peak of totals", "peak of values", "a tie"),
    *("lat", "places", "shapes", "box", "chunks None", "chunks auto", "plain", "series"),
    *("point table", "area table", ".nc", ".zarr"),
}
"""Each of these must be a trait of some query whose answer has values other than 0 and NaN."""


@contextmanager
def adding_with(way, is_grid):
    limits = dict(WAYS[way])
    if "adding.VALUES_AT_ONCE" in limits and not is_grid:
        limits["adding.VALUES_AT_ONCE"] = 50  # Places read far fewer values than maps do.
    with ExitStack() as patches:
        for name, value in limits.items():
            patches.enter_context(patch(f"jma_ingest.query.{name}", value))
        yield


class Trial:
    """A trial is one drawn query at one drawn kind of place."""

    def __init__(self, world, seed, folder):
        self.world, self.folder, self.random = world, folder, Random(seed)
        self.names = STORES[seed % len(STORES)]
        self.stores = [read_records(path) for path in self.paths(world.plain)]
        self.query = draw_query(self.random, self.names, self.stores)
        has_one_grid = len({runs[0].latitudes.size for runs in self.stores}) == 1
        self.kind = self.random.choice(
            ["point", "area", "grid", "grid"] if has_one_grid else ["point", "area"]
        )
        if self.kind == "grid":
            box = self.random.choice(BOXES)
            self.where, self.sampler = {"box": box} if box else {}, Cells(box)
        elif self.kind == "area":
            stat = self.random.choice(["mean", "mean", "max"]) if has_one_grid else "mean"
            min_cover = self.random.choice([1, 0.6, 0])
            self.where = {"shapes": world.shapes_file, "stat": stat, "min_cover": min_cover}
            self.sampler = Rectangles(list(AREAS.values()), stat, min_cover)
        elif self.random.random() < 0.3:
            latitude, longitude = self.random.choice(list(PLACES.values()))
            self.where, self.sampler = {"lat": latitude, "lon": longitude}, Points([(latitude, longitude)])
        else:
            self.where, self.sampler = {"places": world.places_file}, Points(list(PLACES.values()))
        self.traits = {self.kind, self.names, *self.where, *traits_of(self.query)}

    def __str__(self):
        return " ".join([self.kind, *self.names, *flags(self.where | self.query)])

    def paths(self, stores):
        return [stores / f"{name}.zarr" for name in self.names]

    def run(self):
        """Check the query, and say whether it was refused, or else whether its answer holds any value."""
        try:
            expected = reference.answer(self.stores, self.query, self.sampler)
        except reference.Refused:
            with pytest.raises(SettingsError):
                self.in_python(self.world.plain).load()
            return "refused"
        dataset = self.in_python(self.world.plain).load()
        found = rows_of_dataset(dataset, self.names)
        self.compare_with_reference(found, expected)
        amounts = [
            values for row in expected.values() for name, values in row.values.items() if "cover" not in name
        ]
        has_values = any(np.nan_to_num(values).any() for values in amounts)
        checks = [
            lambda: self.compare_other_ways(dataset),
            lambda: self.compare_command_line(dataset, found, expected),
        ]
        if self.kind == "grid":
            checks.append(lambda: self.compare_a_subset(dataset))
        # These checks take most of the time, so the short form makes only one, and none of an empty answer.
        for check in checks if SOAK else self.random.sample(checks, has_values):
            check()
        return "with values" if has_values else "empty"

    def in_python(self, stores, **options):
        return getattr(jma_ingest, self.kind)(self.paths(stores), **self.where, **self.query, **options)

    def compare_with_reference(self, found, expected):
        if self.query.get("run") == "all":  # The axes of runs and leads also cross where there is no row.
            for key in found.keys() - expected.keys():
                assert all(np.isnan(values).all() for values in found[key].values.values()), key
        assert [key for key in found if key[0] is None or key in expected] == list(expected)
        names = {name for row in expected.values() for name in row.values}
        for key, row in expected.items():
            assert found[key].values.keys() >= names
            if len(self.names) > 1 and row.source:
                assert found[key].source == row.source, f"the source at {key}"
            for name, values in found[key].values.items():
                label = f"{name} at {key}"
                if name not in row.values:
                    assert np.isnan(values).all(), label
                elif name in row.candidates:
                    self.compare_peak_times(values, row.values[name], row.candidates[name], label)
                else:
                    compare_values(name, values, row.values[name], label)

    def compare_peak_times(self, found, expected, candidates, label):
        """Accept a time whose value is the peak within rounding, unless an earlier one has that value."""
        np.testing.assert_array_equal(np.isnan(found), np.isnan(expected), label)
        times, values = np.array(list(candidates)), np.array(list(candidates.values()))
        if not (has_peak := ~np.isnan(expected)).any():
            return
        assert np.isin(found[has_peak], times).all(), label
        values, chosen = values[:, has_peak], np.searchsorted(times, found[has_peak])
        there = np.take_along_axis(values, chosen[np.newaxis], axis=0)[0]
        np.testing.assert_allclose(there, np.fmax.reduce(values), rtol=3e-7, err_msg=label)
        np.testing.assert_array_equal(
            chosen, (values == there).argmax(axis=0), f"the first of a tie in {label}"
        )
        if (((values == there).sum(axis=0) > 1) & (there != 0)).any():
            self.traits.add("a tie")

    def compare_other_ways(self, dataset):
        ways = [way for way in WAYS if way != "NumPy" and (self.kind == "grid" or "tiles" not in way)]
        for way in self.random.sample(ways, 2):
            stores = self.random.choice([self.world.plain, self.world.with_series])
            with adding_with(way, self.kind == "grid"):
                assert_identical(self.in_python(stores).load(), dataset, f"{way}, in {stores.name}")
            self.traits |= {way, stores.name}

    def compare_a_subset(self, dataset):
        subset = {axis: self.draw_index(size) for axis, size in dataset.sizes.items()}
        for chunks in None, self.random.choice(["auto", "auto", {"latitude": 7}]):
            way = self.random.choice(list(WAYS))
            with adding_with(way, is_grid=True):
                part = self.in_python(self.world.with_series, chunks=chunks).isel(subset).load()
            assert_identical(part, dataset.isel(subset), f"{way}, with chunks {chunks}, at {subset}")
            self.traits.add(f"chunks {chunks}")

    def draw_index(self, size):
        low, high = sorted(self.random.choices(range(size), k=2))
        return self.random.choice([slice(None), slice(low, high + 1), slice(low, None, 2), high, [high, low]])

    def compare_command_line(self, dataset, found, expected):
        command = *self.paths(self.world.with_series), *flags(self.where | self.query)
        way = self.random.choice(list(WAYS))
        with adding_with(way, self.kind == "grid"):
            if self.kind == "grid":
                suffix = ".zarr" if self.query.get("run") == "all" else self.random.choice([".nc", ".zarr"])
                output = self.folder / f"export{suffix}"
                call("export", *command, "-o", output)
                exported = xr.load_dataset(output, engine="zarr" if suffix == ".zarr" else None)
                axes = {axis: dataset[axis] for axis in ("level", "member") if axis in dataset.dims}
                written = rows_of_dataset(exported.sel(axes), self.names)
                assert list(written) == list(found)
                self.traits.add(suffix)
            else:
                written = rows_of_table(call(self.kind, *command), dataset, self.query.get("tz", "UTC"))
                assert list(written) == list(expected)
                self.traits.add(f"{self.kind} table")
        for key, row in written.items():
            assert row.source == found[key].source
            assert row.values.keys() == found[key].values.keys()
            for name, values in row.values.items():
                label = f"{name} at {key} from the command line, with {way}"
                np.testing.assert_array_equal(values, found[key].values[name], label)


def compare_values(name, found, expected, label):
    assert found.shape == expected.shape, label
    # Degrees Celsius and spreads are differences, and so keep the rounding of the larger numbers.
    slack = 1e-4 if name.startswith("temperature") or name.endswith("_spread") else 0
    # With no slack, a dry total must be exactly 0.
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=slack, err_msg=label)


def assert_identical(found, expected, label):
    try:
        xr.testing.assert_identical(found, expected)
    except AssertionError as error:
        error.add_note(label)
        raise


@pytest.mark.soak
def test_queries_agree_with_a_plain_calculation(tmp_path):
    outcomes, exercised = Counter(), set()
    for number in range(WORLDS):
        world = make_world(tmp_path / str(number), number)
        for seed in range(1000 * number, 1000 * number + QUERIES):
            trial = Trial(world, seed, tmp_path)
            try:
                outcome = trial.run()
            except BaseException as error:  # What pytest raises for a missing refusal is no Exception.
                error.add_note(f"seed {seed}: {trial}")
                raise
            outcomes[outcome] += 1
            if outcome == "with values":
                exercised |= trial.traits
    print(dict(outcomes))
    assert outcomes["with values"] > 0.6 * outcomes.total()
    assert MUST_BE_EXERCISED - exercised == set()
