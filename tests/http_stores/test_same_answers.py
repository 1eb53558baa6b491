"""A store on a web server gives the answers that it gives on a disk."""

import multiprocessing
import pickle
import shutil
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from urllib.parse import quote

import pytest
import shapely
import xarray as xr

import jma_ingest
from tests.download.mirrors import Apache
from tests.http_stores.web_servers import ScriptedServer, nginx
from tests.polygons import geojson
from tests.processes import call, run_here
from tests.series import PLACE

RADAR, RUNS, LATEST = "radar_1km.zarr", "epsg_japan_surface.zarr", "epsg_japan_surface_latest.zarr"
VERSION_1 = "雨 100%.zarr"


@pytest.fixture(scope="module", params=["serve", pytest.param("nginx", marks=pytest.mark.integration)])
def url(request, archive, tmp_path_factory):
    """Give the archive's address. nginx has it under a sub-path, and compresses whatever it may."""
    if request.param == "serve":
        yield request.getfixturevalue("serve")
        return
    program = shutil.which("nginx") or pytest.skip("nginx is not installed")
    directives = f'gzip on; gzip_types *; gzip_min_length 1; location "/気象 data/" {{ alias {archive}/; }}'
    with nginx(program, tmp_path_factory.mktemp("nginx"), directives) as address:
        yield f"{address}/気象%20data"


@pytest.mark.parametrize(
    ("names", "flags"),
    [
        ([RADAR], ""),
        ([RADAR], "--sum 1h --every 10min --allow-missing 20% --tz JST"),
        (["radar_1km_series.zarr"], "--peak all --allow-missing 50%"),
        ([f"test/{RADAR}", VERSION_1], ""),
        ([VERSION_1], "--sum 30min"),
        ([RUNS], "--run all --lead 3h..9h"),
        ([LATEST], "--sum 6h --mean"),
    ],
)
def test_point(archive, url, names, flags):
    here = run_here("point", *(archive / name for name in names), *PLACE, *flags.split())
    there = run_here("point", *(f"{url}/{quote(name)}/" for name in names), *PLACE, *flags.split())
    assert there.stdout == here.stdout
    assert there.stderr.count("\n") == here.stderr.count("\n"), there.stderr


def test_area_and_plot(archive, url, tmp_path):
    shapes = geojson(tmp_path / "basin.geojson", [("basin", shapely.box(136, 36, 139.2, 38.4))])
    flags = "--shapes", shapes, "--sum", "1h"
    assert call("area", f"{url}/{RADAR}", *flags) == call("area", archive / RADAR, *flags)
    xr.testing.assert_identical(
        jma_ingest.area(f"{url}/{LATEST}", shapes), jma_ingest.area(archive / LATEST, shapes)
    )
    call("plot", archive / RADAR, "-o", tmp_path / "here.png")
    call("plot", f"{url}/{RADAR}", "-o", tmp_path / "there.png")
    assert (tmp_path / "there.png").read_bytes() == (tmp_path / "here.png").read_bytes()


@pytest.mark.parametrize(("name", "flags"), [(RADAR, "--sum 1h"), (RUNS, "--var temperature_2m")])
def test_export(archive, url, tmp_path, name, flags):
    call("export", archive / name, *flags.split(), "-o", tmp_path / "here.nc")
    call("export", f"{url}/{name}", *flags.split(), "-o", tmp_path / "there.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "there.nc"), xr.load_dataset(tmp_path / "here.nc"))


@pytest.mark.parametrize("name", [RADAR, VERSION_1, RUNS, LATEST])
def test_python_functions_also_after_pickling(archive, url, name):
    address = f"{url}/{quote(name)}"
    xr.testing.assert_identical(
        jma_ingest.point(address, lat=38, lon=137), jma_ingest.point(archive / name, lat=38, lon=137)
    )
    for function in (jma_ingest.open_store, jma_ingest.grid):
        lazy = pickle.loads(pickle.dumps(function(address, chunks="auto")))
        xr.testing.assert_identical(lazy.load(), function(archive / name).load())


def test_apache(archive, tool, tmp_path):
    with tempfile.TemporaryDirectory() as root:  # Apache's user may not enter pytest's folders.
        shutil.copytree(archive, root, dirs_exist_ok=True)
        with ExitStack() as stack:
            stack.callback((apache := Apache(tool("apache2"), root, tmp_path)).stop)
            for name in (RADAR, LATEST):
                assert call("point", apache.url + name, *PLACE) == call("point", archive / name, *PLACE)


def test_a_proxy_is_heeded(radar, scripted, monkeypatch):
    """The server is its own proxy here. Only a proxy is asked for a whole address."""

    def forward(request):
        if not request.key.startswith(scripted.url):
            return request.answer(403)
        request.key = request.key.removeprefix(f"{scripted.url}/")
        return False

    scripted.intercept = forward
    monkeypatch.setenv("HTTP_PROXY", scripted.url)
    assert call("point", f"{scripted.url}/{RADAR}", *PLACE) == call("point", radar, *PLACE)


def test_the_series_beside_a_store_is_used_over_few_connections(archive):
    with ScriptedServer(archive) as server:
        call("point", f"{server.url}/test/{RADAR}", *PLACE)
    assert any(key.startswith("test/radar_1km_series.zarr/precipitation_rate/") for key in server.requests)
    assert not any(key.startswith(f"test/{RADAR}/precipitation_rate/") for key in server.requests)
    assert len(server.client_ports) <= 2


@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded:DeprecationWarning")
def test_a_forked_process_does_not_share_its_parents_connection(radar, scripted):
    frame = jma_ingest.open_store(f"{scripted.url}/{RADAR}").precipitation_rate[5, 0, 0]
    assert frame.copy().values == 5
    parents_ports, scripted.client_ports = scripted.client_ports, set()
    child = multiprocessing.get_context("fork").Process(target=lambda: sys.exit(int(frame.values)))
    child.start()
    child.join()
    assert child.exitcode == 5
    assert scripted.client_ports
    assert scripted.client_ports.isdisjoint(parents_ports)


def test_a_local_point_does_not_import_httpx(archive):
    command = [
        sys.executable,
        "-X",
        "importtime",
        "-m",
        "jma_ingest",
        "point",
        archive / RADAR,
        *map(str, PLACE),
    ]
    imports = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert "http_location" in imports
    assert "httpx" not in imports
