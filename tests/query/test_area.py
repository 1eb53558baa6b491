"""`area` gives the values that cutting each shape out of the grid would give."""

import numpy as np
import pyproj
import pytest
import shapely
from shapely import box

from jma_config.values import SettingsError
from jma_ingest.backends import open_storage
from jma_ingest.geo.coverage import Mesh
from jma_ingest.geo.shapes import Shape
from jma_ingest.stores.layout.files import read_layout
from jma_ingest.synthetic.grib2 import Field, Grid, Surface
from jma_ingest.synthetic.packing import Simple
from tests import small
from tests.deliveries import MOSAIC, RADAR_TAR, TEMPERATURE, deliver, flat
from tests.polygons import area, geojson
from tests.processes import call, run_here
from tests.stores import load, open_store

GRS80 = pyproj.Geod(ellps="GRS80")


def cell(row, column, rows=1, columns=1):
    """Return a rectangle of cells of the small grid, each of which is a degree square."""
    return box(134.5 + column, 40.5 - row - rows, 134.5 + column + columns, 40.5 - row)


def true_area(shape):
    return abs(GRS80.geometry_area_perimeter(shapely.orient_polygons(shapely.segmentize(shape, 0.01)))[0])


def by_hand(frame, shape):
    """Return a shape's mean, maximum and cover, by cutting out each cell and measuring it along geodesics."""
    down, across = (
        abs(float(axis[-1] - axis[0])) / (axis.size - 1) / 2 for axis in (frame.latitude, frame.longitude)
    )
    west, south, east, north = shape.buffer(2 * across).bounds
    near = frame.sel(latitude=slice(north, south), longitude=slice(west, east)).load()
    x, y = np.meshgrid(near.longitude, near.latitude)
    pieces = shapely.intersection(box(x - across, y - down, x + across, y + down), shape)
    areas = np.vectorize(lambda piece: true_area(piece) if piece.area else 0.0)(pieces)
    used = (areas > 0) & near.notnull().values
    values = near.values[used]
    return np.average(values, weights=areas[used]), values.max(), areas[used].sum() / true_area(shape)


@pytest.fixture
def radar(inbox, stores, small_config):
    load(small.frame(inbox, 0), stores, small_config)
    return stores / "radar_1km.zarr"


@pytest.fixture
def shapes(tmp_path):
    return lambda **named: geojson(tmp_path / "shapes.geojson", named.items())


@pytest.mark.parametrize(
    ("file", "store", "size", "north", "west"),
    [
        (RADAR_TAR, "radar_1km", 0.1, 47, 138),
        pytest.param(MOSAIC, "radar_250m", 0.025, 37.5, 128, marks=pytest.mark.integration),
    ],
    ids=["1 km", "250 m"],
)
def test_agrees_with_cutting_each_cell_on_real_radar(samples, stores, shapes, file, store, size, north, west):
    load(samples / file, stores)
    frame = open_store(stores, store).precipitation_rate[0]
    part = frame.sel(latitude=slice(north, north - 4), longitude=slice(west, west + 6)).load()
    chance, values = np.random.default_rng(0), part.values
    rain, rim = values > 5, (values > 0) & np.isnan(np.r_[values[:1], values[:-1]])

    def basin(where):
        row, column = chance.choice(np.argwhere(where))
        centre = np.array([part.longitude[column], part.latitude[row]])
        angles = np.linspace(0, 2 * np.pi, 15, endpoint=False)
        ring = size * chance.uniform(0.5, 1, (15, 1)) * np.c_[np.cos(angles), np.sin(angles)]
        return shapely.Polygon(centre + ring, [centre + ring / 4])

    basins = [basin(rain), basin(rain), basin(rim), basin(rain) | basin(rain)]
    means, maxima, covers = np.transpose([by_hand(frame, one) for one in basins])
    assert means.min() > 0
    assert covers.min() < 0.9
    assert covers.max() > 0.99999
    asked = stores / f"{store}.zarr", shapes(**dict(zip("abcd", basins, strict=True)))
    np.testing.assert_allclose(area(*asked, "--min-cover", 0).precipitation_rate, means, rtol=2e-4)
    found = area(*asked, "--min-cover", 0, "--stat", "max").precipitation_rate
    np.testing.assert_array_equal(found.astype("f4"), maxima)
    for least in (1, covers.min() - 0.001, covers.min() + 0.001):
        found = area(*asked, "--min-cover", least).precipitation_rate
        np.testing.assert_array_equal(found.isna(), covers < least - 1e-4)


def test_a_mesh_drawn_to_six_decimals_is_its_own_cell(samples, stores, shapes):
    load(samples / RADAR_TAR, stores)
    rain = open_store(stores, "radar_1km").precipitation_rate[0, 400:430, 1800]
    squares = {
        str(y): box(*np.round([140.5, y - 1 / 240, 140.5125, y + 1 / 240], 6)) for y in rain.latitude.values
    }
    assert np.unique(rain).size > 3
    for stat in ("mean", "max"):
        found = area(stores / "radar_1km.zarr", shapes(**squares), "--stat", stat)
        np.testing.assert_array_equal(found.precipitation_rate.astype("f4"), rain)


def test_a_cell_whose_corner_is_only_grazed_does_not_count(radar, stores):
    geometry = read_layout(open_storage(str(stores)), radar.name).geometry
    triangle = shapely.Polygon([(124.5, 25.5), (157, 63), (135.5, 68)])
    squares = [cell(*at) for at in np.ndindex(small.GRID.rows, small.GRID.columns)]
    covered = np.flatnonzero(shapely.area(shapely.intersection(squares, triangle)) > 1e-9)
    assert sorted(Mesh(geometry).coverage(Shape("a", triangle)).cells) == list(covered)


def test_true_areas_tiny_shapes_and_overlaps(radar, stores, tmp_path):
    speck = shapely.Point(137.1, 38.2).buffer(1e-5)
    features = [
        ("tall", cell(0, 0, 6)),
        ("two", cell(0, 0, 1, 2)),
        ("speck", speck),
        ("two", cell(0, 1, 1, 3)),
    ]
    found = area(radar, geojson(tmp_path / "a.json", [*features, ("=1+1", cell(5, 7))]))
    assert found.place.tolist() == ["tall", "two", "speck", "'=1+1"]
    tall = np.average(range(0, 48, 8), weights=[true_area(cell(row, 0)) for row in range(6)])
    np.testing.assert_allclose(found.precipitation_rate, [tall, 1.5, 18, 47], rtol=1e-6)


def test_the_part_off_the_grid_has_no_data(radar, shapes):
    file = shapes(half=cell(0, -2, 1, 4), whole=cell(0, 0, 6, 8), northern=cell(-10, 0, 11))
    done = run_here("area", radar, "--shapes", file)
    assert [line.endswith(",") for line in done.stdout.splitlines()[1:]] == [True, False, True]
    share = true_area(cell(0, 0)) / true_area(cell(-10, 0, 11))
    assert "WARNING values of 2 areas are left empty" in done.stderr
    assert f"northern ({int(share * 1000) / 1000})" in done.stderr
    assert area(radar, file, "--min-cover", 0.5).precipitation_rate[0] == 0.5
    with pytest.raises(SettingsError, match=r"far at 30 N 135 E is off the grid, 35 to 40 N"):
        area(radar, shapes(far=cell(10, 0)))
    with pytest.raises(SettingsError, match="from 0 to 1"):
        area(radar, file, "--min-cover", 90)


def test_a_regional_store(inbox, stores, config, shapes):
    select = "[select]\nbox = { south = 37, north = 39, west = 137, east = 139 }"
    load(small.frame(inbox, 0), stores, config(small.SETTINGS + select))
    asked = stores / "radar_1km.zarr", shapes(inside=cell(1, 2, 1, 2), across=cell(3, 4, 1, 2))
    np.testing.assert_array_equal(area(*asked).precipitation_rate, [10.5, np.nan])
    np.testing.assert_array_equal(area(*asked, "--min-cover", 0.5).precipitation_rate, [10.5, 28])


def test_a_global_grid_has_no_seam_and_half_cells_at_the_poles(inbox, stores, config, shapes):
    grid = "grid = { rows = 19, columns = 36, north = 90, south = -90, west = 0, east = 350 }"
    values = np.tile(np.arange(36), (19, 1))
    values[0] += 100  # This is the row at the north pole.
    field = Field(
        TEMPERATURE, Grid(19, 36, 90, -90, 0, 350), values, surface=Surface.height(2), packing=Simple(12)
    )
    file = deliver(inbox, [field], "GSM_GPV_Rgl_FD0000_grib2.bin")
    load(file, stores, config(f"[products.gsm_global]\n{grid}"))
    expected = {
        "greenwich": (box(-15, 45, 15, 55), 12),
        "eastward": (box(345, 45, 375, 55).intersection(box(0, 0, 360, 90)), 70 / 3),
        "west": (box(-105, 0, -85, 10), 26.5),
        "split": (box(165, 0, 180, 10) | box(-180, 0, -165, 10), 18),
        "unsplit": (box(165, 0, 195, 10), 18),
        "earth": (
            box(-180, -90, 180, 90),
            17.5 + 100 * true_area(box(0, 85, 1, 90)) / true_area(box(0, 0, 1, 90)) / 2,
        ),
    }
    found = area(stores / "gsm_global.zarr", shapes(**{name: shape for name, (shape, _) in expected.items()}))
    np.testing.assert_allclose(found.temperature_2m, [mean for _, mean in expected.values()], rtol=1e-6)


def test_totals_from_frames_and_from_a_series_with_a_gap(inbox, stores, small_config, shapes, caplog):
    load([small.frame(inbox, step) for step in range(19) if step != 9], stores, small_config)
    asked = stores / "radar_1km.zarr", shapes(a=cell(0, 0, 1, 3), b=cell(2, 1, 3, 4) - cell(3, 2))
    frames = [area(*asked), area(*asked, "--sum", "1h", "--stat", "max")]
    np.testing.assert_array_equal(frames[1].precipitation_sum_1h[::2], [np.nan, 5.5, np.nan, 17.5])
    assert "left empty" not in caplog.text
    call("series", "radar_1km", "--stores", stores)
    shards = list(stores.glob("radar_1km.zarr/precipitation_rate/c.*"))
    assert len(shards) == 18
    for shard in shards:
        shard.write_bytes(b"only the series can answer")
    assert frames[0].equals(area(*asked))
    assert frames[1].equals(area(*asked, "--sum", "1h", "--stat", "max"))


def test_members_and_past_runs(inbox, stores, small_config, shapes):
    load([small.ensemble(inbox, hour, [0, 3, 6]) for hour in (0, 12)], stores, small_config)
    asked = stores / "epsg_japan_surface.zarr", shapes(a=cell(0, 0, 1, 3)), "--var", "temperature_2m"
    found = area(*asked, "--run", "all", "--lead", "3h", "--mean")
    assert list(found) == ["time", "run", "place", "temperature_2m_mean"]
    assert found.iloc[:, -1].tolist() == [small.temperature(hour, 3, 0)[0, 1] for hour in (0, 12)]
    above = area(*asked, "--lead", "3h", "--stat", "max", "--above", small.temperature(12, 3, 0)[0, 1] + 0.5)
    assert above.iloc[0, -1] == pytest.approx(200 / 3)


def test_directions_are_averaged_as_vectors_and_have_no_maximum(inbox, stores, small_config, shapes):
    blows_from = np.radians(np.resize([340, 10], (6, 8)))
    fields = [
        flat(-10 * part(blows_from), codes, small.GRID, surface=Surface.height(10))
        for part, codes in ((np.sin, (0, 2, 2)), (np.cos, (0, 2, 3)))
    ]
    load(deliver(inbox, fields), stores, small_config)
    asked = stores / "epsg_japan_surface.zarr", shapes(a=cell(0, 0, 2, 2)), "--member", 0
    assert area(*asked, "--var", "wind_direction_10m").iloc[0, -1] == pytest.approx(355, abs=0.1)
    assert area(*asked, "--var", "wind_speed_10m", "--stat", "max").iloc[0, -1] == pytest.approx(10, abs=0.1)
    with pytest.raises(SettingsError, match="wind_direction_10m is a direction"):
        area(*asked, "--var", "wind_direction_10m", "--stat", "max")
