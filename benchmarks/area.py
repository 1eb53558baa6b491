"""Time `area` as a whole process, beside rioxarray and regionmask on the same data."""

import json
import sys

import numpy as np
import pandas as pd
import pyproj
import shapely

import jma_ingest
from benchmarks import data
from benchmarks.long_stores import radar_years
from benchmarks.measure import header, median_run, process, row
from tests.deliveries import COMMAND

# Both peers take a cell whole if its centre is inside, so their values are near ours, and not the same.
RIOXARRAY = """
import json, sys
import numpy as np, rioxarray, shapely, xarray as xr
outline = json.load(open(sys.argv[2]))["features"][0]["geometry"]
west, south, east, north = shapely.geometry.shape(outline).bounds
rain = xr.open_zarr(sys.argv[1], chunks=None).precipitation_rate
rain = rain.sel(latitude=slice(north, south), longitude=slice(west, east)).rio.write_crs(4326)
means = []
for first in range(0, rain.time.size, 4032):
    basin = rain[first : first + 4032].rio.clip([outline], drop=False)
    means.append(basin.weighted(np.cos(np.radians(basin.latitude))).mean(["latitude", "longitude"]))
xr.concat(means, "time").to_series().rename("precipitation_rate").to_csv(sys.stdout)
"""
REGIONMASK = """
import sys
import geopandas, numpy as np, pandas as pd, regionmask, xarray as xr
towns = geopandas.read_file(sys.argv[2])
west, south, east, north = towns.total_bounds
rain = xr.open_zarr(sys.argv[1], chunks=None).precipitation_rate
rain = rain.sel(latitude=slice(north, south), longitude=slice(west, east))
mask = regionmask.mask_geopandas(towns, rain.longitude, rain.latitude, overlap=False, method="shapely").values
inside = ~np.isnan(mask)
town = mask[inside].astype(int)
weights = np.broadcast_to(np.cos(np.radians(rain.latitude.values))[:, None], mask.shape)[inside]
means = [np.bincount(town, frame.values[inside] * weights) / np.bincount(town, weights) for frame in rain]
table = pd.DataFrame(means, rain.time.values, towns.name, "f4").stack()
table.rename("precipitation_rate").to_csv(sys.stdout)
"""


def save(path, outlines):
    features = [
        {"type": "Feature", "properties": {"name": f"area {at}"}, "geometry": outline.__geo_interface__}
        for at, outline in enumerate(outlines)
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path


def basin():
    """Return one ragged outline of 2,000 points."""
    angles = np.linspace(0, 2 * np.pi, 2000, endpoint=False)
    radii = 0.31 + 0.07 * np.sin(3 * angles) + 0.02 * np.sin(17 * angles) + 0.005 * np.sin(131 * angles)
    return [shapely.Polygon(np.c_[140.5 + 1.2 * radii * np.cos(angles), 35 + radii * np.sin(angles)])]


def towns():
    """Return 1,700 polygons, whose outlines have a point every 200 m.

    They tile a band from Kyushu to Hokkaido that has about Japan's area.
    """
    spine = [(130.6, 31.8), (131, 33.5), (135.5, 34.8), (139.3, 36), (140.7, 39), (141, 42), (143.3, 43.6)]
    land = shapely.LineString(spine).buffer(0.9)
    seeds = np.random.default_rng(0).uniform(land.bounds[:2], land.bounds[2:], (20_000, 2))
    seeds = seeds[shapely.contains_xy(land, *seeds.T)][:1700]
    cells = shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(seeds)))
    return shapely.transform(
        shapely.segmentize(shapely.intersection(cells, land), 0.002), lambda xy: xy.round(7)
    )


def printed(output, *command):
    return process("/bin/sh", "-c", 'exec "$@" > "$0"', output, *command)


def compare(title, outlines, store, peer, script, peer_store):
    folder = data.scratch()
    shapes, ours, theirs = save(folder / "shapes.geojson", outlines), folder / "ours", folder / "theirs"
    own = median_run([printed(ours, COMMAND, "area", store, "--shapes", shapes) for _ in range(3)])
    other = printed(theirs, sys.executable, "-c", script, peer_store, shapes)
    found, expected = (pd.read_csv(file).precipitation_rate.to_numpy() for file in (ours, theirs))
    both = ~np.isnan(found[: expected.size] + expected)
    difference = np.abs(found[: expected.size] - expected)[both].sum() / expected[both].sum()
    assert both.mean() > 0.9 and difference < 0.03, (both.mean(), difference)
    size = sum(abs(pyproj.Geod(ellps="GRS80").geometry_area_perimeter(one)[0]) for one in outlines) / 1e6
    cells = (f"{run.seconds:.1f} s, {run.cpu:.1f} s of CPU, {run.megabytes:.0f} MB" for run in (own, other))
    ratio = f"{other.seconds / own.seconds:.1f} x"
    row(f"{title} ({size:,.0f} km2)", next(cells), f"{peer}: {next(cells)}", ratio, f"{difference:.1%}")


def run():
    header("mean rain", "`area`", "peer", "ratio", "values differ by")
    year = radar_years(1, 240, 320)
    # The peer reads the series, which lacks the last week, because the frames would take it minutes.
    series = year / "radar_1km_series.zarr"
    compare("a year over one basin", basin(), year / "radar_1km.zarr", "rioxarray", RIOXARRAY, series)
    stores = data.scratch()
    assert jma_ingest.load(data.radar_days(1), stores).ok
    day = stores / "radar_1km.zarr"
    compare("a day over 1,700 polygons", towns(), day, "regionmask", REGIONMASK, day)
