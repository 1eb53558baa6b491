"""Every question that release 0.2 could answer still gets the same text, or a file with the same content."""

import re
import shlex
from datetime import timedelta

import numpy as np
import pytest
import shapely
import xarray as xr

import jma_ingest
from jma_ingest.synthetic import generate
from jma_ingest.synthetic.grib2 import Field, message
from jma_ingest.synthetic.packing import RunLength
from tests import small
from tests.deliveries import RADAR_1KM, RUN, SAMPLES, hours, named, write
from tests.polygons import geojson
from tests.processes import call
from tests.small import GRID, SETTINGS, frame_time
from tests.stores import load

PLACE = "--lat 37 --lon 138"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Return a folder with stores of radar, analysed rain and ensembles, and with places and shapes.

    The rain has the values of a real frame, since their sums round in ways that whole numbers do not.
    """
    if not SAMPLES.is_dir():
        pytest.skip("no real sample files; set JMA_SAMPLES to their folder")
    folder = tmp_path_factory.mktemp("released")
    real = jma_ingest.read_grib(SAMPLES / RADAR_1KM)[0].values
    rates, random = real[real > 0], np.random.default_rng(0)
    packing = RunLength((0, *np.rint(100 * np.unique(rates)).astype(int).tolist()), decimal=2)
    products = (small.RADAR, 201, 10, 1), ("SRF_GPV_Ggis1km_Prr60lv_ANAL_grib2.bin", 200, 60, 3)
    for tail, code, minutes, stride in products:
        for step in set(range(0, 450, stride)) - {30, 201}:
            values = random.choice([0, np.nan, *random.choice(rates, 200)], (GRID.rows, GRID.columns))
            labels = {"period": timedelta(minutes=minutes), "packing": packing, "template": 50008}
            field = Field((0, 1, code), GRID, values, **labels)
            write(folder / "inbox" / named(frame_time(step), tail), message(frame_time(step), [field]))
    for hour in (0, 12):
        small.ensemble(folder / "inbox", hour, range(0, 25, 3))
    generate("gsm_japan_surface", RUN, folder / "inbox", leads=hours(*range(126, 133), 135, 138))
    generate("epsg_japan_pressure", RUN, folder / "inbox", leads=hours(0, 6), members=[-1, 0, 1])
    load(folder / "inbox", folder, write(folder / "settings.toml", SETTINGS.encode()))
    cells = [f"{lat} {lon},{lat},{lon}\n" for lat in range(35, 41) for lon in range(135, 143)]
    write(folder / "places.csv", "".join(["name,lat,lon\n", *cells]).encode())
    geojson(
        folder / "shapes.geojson",
        [("a", shapely.box(135.2, 36.1, 137.7, 38)), ("b", shapely.box(140, 39, 141, 40))],
    )
    return folder


@pytest.mark.parametrize(
    "question",
    [
        "point radar_1km.zarr --places places.csv --tz JST --from 2024-01-11 --to 2024-01-11T06:00",
        "point radar_1km.zarr --places places.csv --sum 1h",
        "point radar_1km.zarr --places places.csv --sum 30min --tz Asia/Kathmandu",
        "point radar_1km.zarr --places places.csv --sum 1d --from 2024-01-11T05:00 --bom",
        "point rain_analysis.zarr --places places.csv --sum 6h --tz JST",
        "area radar_1km.zarr --shapes shapes.geojson --sum 3h --min-cover 0.5",
        "area rain_analysis.zarr --shapes shapes.geojson --sum 2h --stat max",
        f"point epsg_japan_surface.zarr {PLACE}",
        f"point epsg_japan_surface.zarr {PLACE} --run all --lead 1h..24h --sum 6h --above 15",
        f"point epsg_japan_surface.zarr {PLACE} --run all --lead 9h --sum 6h --member 1 --member -1",
        f"point epsg_japan_surface.zarr {PLACE} --run all --sum 12h --tz JST --from 2024-01-11T12 --spread",
        "area epsg_japan_surface_latest.zarr --shapes shapes.geojson --sum 6h --tz JST --mean",
        f"point gsm_japan_surface.zarr {PLACE} --sum 3h --tz JST --mean",
        f"point gsm_japan_surface_latest.zarr {PLACE} --var wind_speed_10m --var wind_direction_10m",
        f"point epsg_japan_pressure.zarr {PLACE} --level 850 --level 500 --units familiar --mean",
    ],
)
def test_a_table_is_the_same_text(folder, second_release, monkeypatch, question):
    monkeypatch.chdir(folder)
    released = second_release(*shlex.split(question)).stdout.removeprefix("\ufeff")
    assert re.search(r",\d+\.\d", released)
    assert call(*shlex.split(question)) == released


@pytest.mark.parametrize(
    "question",
    [
        "radar_1km.zarr --sum 1h",
        "epsg_japan_surface.zarr",
        "epsg_japan_surface.zarr --var total_precipitation --member 0 --squeeze",
        "gsm_japan_surface_latest.zarr --box 35,37,138,140 --units familiar",
        "epsg_japan_pressure.zarr --box 35,37,138,140 --level 500 --level 850",
    ],
)
def test_an_export_has_the_same_content(folder, second_release, monkeypatch, tmp_path, question):
    monkeypatch.chdir(folder)
    second_release("export", *question.split(), "-o", tmp_path / "released.nc")
    monkeypatch.setattr("jma_ingest.query.adding.MOST_VALUES_FOR_NUMPY", 0)
    call("export", *question.split(), "-o", tmp_path / "now.nc")
    released, now = (xr.load_dataset(tmp_path / name, decode_cf=False) for name in ("released.nc", "now.nc"))
    xr.testing.assert_identical(now, released)
    assert {name: now[name].dtype for name in now.variables} == {
        name: released[name].dtype for name in released.variables
    }
