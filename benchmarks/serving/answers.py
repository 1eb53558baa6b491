"""Time a tile and a day at a point, beside titiler.xarray and xpublish on the same store.

The baseline, which needs no peer, is plain xarray reading the same cells, with no drawing and no HTTP.
"""

import io
import statistics
from contextlib import ExitStack
from time import perf_counter
from typing import NamedTuple

import numpy as np
import xarray as xr
from PIL import Image, ImageColor

from benchmarks.measure import header, row, seconds
from benchmarks.serving.screens import tile_at
from benchmarks.serving.servers import RAIN, Ours, PeerError, Titiler, Xpublish, install_peers, started
from tests.server.serving import served

ZOOMS = 5, 7, 9
DAY = 144
WARM_UP = 3
TILES, DAYS, TOTALS = 31, 11, 7
"""Each median is of this many requests, which follow those of the warm-up."""


class Spot(NamedTuple):
    """It rains in this cell at the last of these times, which make up a day."""

    latitude: float
    longitude: float
    times: list[str]

    @property
    def time(self):
        return self.times[-1]

    def tile(self, zoom):
        return tile_at(self.latitude, self.longitude, zoom)


class Baseline:
    name = "xarray, only reading"

    def __init__(self, rain):
        self._rain = rain

    def tile(self, tile, time):
        north, south, west, east = tile.edges
        return self._rain.sel(time=time, latitude=slice(north, south), longitude=slice(west, east)).values

    def day(self, latitude, longitude, times):
        day = self._rain.sel(time=slice(times[0], times[-1]))
        return day.sel(latitude=latitude, longitude=longitude, method="nearest").values

    def values_in(self, values):
        return values


def run(store):
    rain = xr.open_zarr(store, chunks=None)[RAIN]
    for shard in (store / RAIN).iterdir():
        shard.read_bytes()  # Otherwise the first side to ask might have to wait for the disk.
    spots = rainy_spots(rain)

    def take(count):
        return [next(spots) for _ in range(WARM_UP + count)]

    with ExitStack() as stack:
        server = stack.enter_context(served(store.parent))
        classes = server.json("api/legend", store="radar_1km")["classes"]
        ours, peers = Ours(server.client), start_peers(stack, store, classes)
        sides = [ours, *peers, Baseline(rain)]
        header("one request", *(side.name for side in sides))
        pictures = {zoom: time_tiles(sides, zoom, take(TILES)) for zoom in ZOOMS}
        time_days(sides, take(DAYS))
        blanks = [""] * (len(sides) - 1)
        row("a tile from our cache", milliseconds(time_cached_tiles(ours, take(TILES))), *blanks)
        for zoom in ZOOMS:
            row(f"a 24 h total at zoom {zoom}", milliseconds(time_totals(ours, zoom, take(TOTALS))), *blanks)
    print("\nAll sides gave the same values for each day at a point.")
    if peers:
        print()
        compare_tiles(pictures, ours, peers, classes)


def start_peers(stack, store, classes):
    """Return the peers that run here, and say why any other does not."""
    try:
        print(f"The peers have {install_peers()}.\n")
    except PeerError as error:
        print(f"The peers cannot be installed, so the baseline is xarray alone: {error}\n")
        return []
    peers = []
    for peer in (Titiler, Xpublish):
        try:
            peers.append(stack.enter_context(started(peer, store, classes)))
        except PeerError as error:
            print(f"{peer.name} cannot run, so take xarray as its baseline: {error}\n")
    return peers


def rainy_spots(rain):
    """Yield random cells with rain. Each is at a time of its own, of which no server has yet drawn a tile."""
    chance = np.random.default_rng(0)
    times = np.datetime_as_string(rain.time.values, "s").tolist()
    for step in chance.permutation(np.arange(DAY, len(times) - 1)):
        down, across = chance.choice(np.argwhere(rain[step].values > 0))
        day = times[step - DAY + 1 : step + 1]
        yield Spot(float(rain.latitude[down]), float(rain.longitude[across]), day)


def take_turns(title, sides, spots, ask):
    """Ask each side about each spot, print their median times, and return each side's answers."""
    times, answers = {side: [] for side in sides}, {side: [] for side in sides}
    for number, spot in enumerate(spots):
        first = number % len(sides)  # No side always follows the same other one.
        for side in sides[first:] + sides[:first]:
            start = perf_counter()
            answers[side].append(ask(side, spot))
            times[side].append(perf_counter() - start)
    ours, *others = (statistics.median(times[side][WARM_UP:]) for side in sides)
    row(title, milliseconds(ours), *(f"{milliseconds(other)} ({other / ours:.1f} x)" for other in others))
    return answers


def time_tiles(sides, zoom, spots):
    title = f"a tile at zoom {zoom}"
    return take_turns(title, sides, spots, lambda side, spot: side.tile(spot.tile(zoom), spot.time))


def time_days(sides, spots):
    answers = take_turns("a day at a point", sides, spots, lambda side, spot: side.day(*spot))
    ours, *others = (np.array(list(map(side.values_in, answers[side])), np.float32) for side in sides)
    assert ours.shape == (len(spots), DAY)
    assert (ours[:, -1] > 0).all()
    for other in others:
        np.testing.assert_array_equal(other, ours)


def time_cached_tiles(ours, spots):
    def second_time(spot):
        ours.tile(tile := spot.tile(ZOOMS[1]), spot.time)
        return seconds(lambda: ours.tile(tile, spot.time))

    return statistics.median(list(map(second_time, spots))[WARM_UP:])


def time_totals(ours, zoom, spots):
    def first_time(spot):
        return seconds(lambda: ours.tile(spot.tile(zoom), spot.time, sum="24h"))

    return statistics.median(list(map(first_time, spots))[WARM_UP:])


def milliseconds(duration):
    return f"{1000 * duration:,.{1 if duration < 0.01 else 0}f} ms"


def compare_tiles(pictures, ours, peers, classes):
    """Print how alike the tiles are, over the pixels that have rain in either.

    Where a pixel covers several cells, we show the highest, titiler the nearest, and xpublish their mean.
    """
    header(
        "pixels with rain", "same class", "within one class", "ours higher", "ours lower", "our PNG", "theirs"
    )
    for peer in peers:
        for zoom, pngs in pictures.items():
            our, their = (np.array([classes_in(png, classes) for png in pngs[side]]) for side in (ours, peer))
            excess = (our - their)[(our > 0) | (their > 0)]
            same, near, higher, lower = map(np.mean, (excess == 0, abs(excess) <= 1, excess > 0, excess < 0))
            row(
                f"{peer.name}, zoom {zoom}",
                *(f"{share:.1%}" for share in (same, near, higher, lower)),
                *(f"{statistics.mean(map(len, pngs[side])) / 1000:.1f} kB" for side in (ours, peer)),
            )
            # At the deepest zoom a cell covers several pixels, so the three ways must nearly agree.
            assert zoom != ZOOMS[-1] or same > 0.85, f"{peer.name} does not show the same rain"


def classes_in(png, classes):
    """Return the number of the class whose colour is nearest to each pixel's, or 0 unless it is opaque."""
    pixels = np.array(Image.open(io.BytesIO(png)).convert("RGBA"), int)
    colours = np.array([ImageColor.getrgb(one["colour"]) for one in classes[1:]])
    nearest = np.abs(pixels[..., None, :3] - colours).sum(axis=-1).argmin(axis=-1)
    return np.where(pixels[..., 3] == 255, nearest + 1, 0).astype(np.int8)
