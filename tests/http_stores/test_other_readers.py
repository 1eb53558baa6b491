"""xarray and GDAL read the stores through `serve`, and the manual's examples work as they are written."""

import os
import re
import subprocess
from pathlib import Path

import numpy as np
import pytest
import rasterio
import xarray as xr

from tests import small
from tests.deliveries import COMMAND
from tests.http_stores.conftest import STEPS
from tests.http_stores.web_servers import USER, nginx
from tests.processes import call
from tests.stores import open_store

MANUAL = (Path(__file__).parents[2] / "docs/remote.md").read_text()
TOKYO = {"latitude": 35.68, "longitude": 139.77, "method": "nearest"}


def examples(language, url):
    blocks = re.findall(rf"```{language}\n(.*?)```", MANUAL, re.DOTALL)
    return [block.replace("http://weather.example:8750/stores", url) for block in blocks]


def run_shell(script, gdal, folder, **environment):
    path = os.pathsep.join([str(gdal), os.path.dirname(COMMAND), os.environ["PATH"]])
    environment = os.environ | environment | {"PATH": path}
    done = subprocess.run(["sh", "-ec", script], cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def assert_is_first_frame(path):
    with rasterio.open(path) as picture:
        np.testing.assert_array_equal(picture.read(1), small.frame_values(STEPS[0]))
        assert picture.xy(0, 0) == (135, 40)


@pytest.mark.parametrize(
    ("name", "consolidated"),
    [("radar_1km", None), ("test/radar_1km", False), ("epsg_japan_surface", None)],
)
def test_xarray(archive, serve, name, consolidated):
    there = xr.open_zarr(f"{serve}/{name}.zarr", chunks=None, consolidated=consolidated)
    xr.testing.assert_identical(there.load(), open_store(archive, name).load())


def test_xarray_reads_a_series(archive, serve):
    there = xr.open_zarr(f"{serve}/radar_1km_series.zarr", chunks=None).sel(**TOKYO).load()
    assert there.precipitation_rate.count() == len(STEPS) - 1
    xr.testing.assert_identical(there, open_store(archive, "radar_1km_series").sel(**TOKYO).load())


def test_gdal_reads_a_member_of_a_run(archive, serve, current_gdal, tmp_path):
    source = f'ZARR:"/vsicurl/{serve}/epsg_japan_surface.zarr":/temperature_2m:0:2:1'
    run_shell(f"gdal_translate '{source}' member.tif", current_gdal, tmp_path)
    with rasterio.open(tmp_path / "member.tif") as picture:
        np.testing.assert_array_equal(picture.read(1), small.temperature(run=0, lead=6, member=-1))


def test_gdal_reads_a_store_on_disk(archive, current_gdal, tmp_path):
    script = examples("sh", archive.as_posix())[1].replace("/vsicurl/", "")
    assert '":/precipitation_rate' in run_shell(script, current_gdal, tmp_path)
    assert_is_first_frame(tmp_path / "first.tif")


def test_the_manuals_python(archive, serve):
    blocks = examples("python", serve)
    assert len(blocks) == 2
    for block in blocks:
        exec(block, names := {})
        np.testing.assert_array_equal(
            names["rain"], open_store(archive, "radar_1km").precipitation_rate.sel(**TOKYO)
        )


def test_the_manuals_commands(archive, serve, current_gdal, tmp_path):
    ours, gdals = (run_shell(block, current_gdal, tmp_path) for block in examples("sh", serve))
    assert ours == call("point", archive / "radar_1km.zarr", "--lat", 35.68, "--lon", 139.77, "--sum", "1h")
    assert xr.load_dataset(tmp_path / "kanto.nc").precipitation_rate.shape == (len(STEPS), 3, 4)
    assert '":/precipitation_rate' in gdals
    assert_is_first_frame(tmp_path / "first.tif")


def test_the_manuals_login_behind_a_proxy(archive, serve, current_gdal, tool, tmp_path):
    (tmp_path / "nginx").mkdir()
    (tmp_path / "nginx/plain_users").write_text(f"{USER}:{{PLAIN}}secret\n")
    (login,) = examples("text", serve)
    for name in ("netrc", ".netrc"):
        (tmp_path / name).write_text(login.replace("weather.example", "127.0.0.1"))
    directives = f"""
        auth_basic stores; auth_basic_user_file plain_users;
        location /weather/ {{ proxy_pass {serve}/; }}
    """
    with nginx(tool("nginx"), tmp_path / "nginx", directives) as url:
        run_shell(examples("sh", f"{url}/weather")[1], current_gdal, tmp_path, HOME=str(tmp_path))
        option = re.search(r"`(storage_options=.*?)`", MANUAL)[1]
        exec(examples("python", f"{url}/weather")[1].replace("None", f"None, {option}"), names := {})
    assert_is_first_frame(tmp_path / "first.tif")
    np.testing.assert_array_equal(
        names["rain"], open_store(archive, "radar_1km").precipitation_rate.sel(**TOKYO)
    )
