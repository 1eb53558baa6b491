import os
import shutil
from pathlib import Path

import pytest

from jma_ingest.stores.reading import values
from tests import small
from tests.http_stores.web_servers import ScriptedServer
from tests.processes import call
from tests.series import FIRST_STEP, WEEK
from tests.server.serving import served
from tests.stores import load

STEPS = range(FIRST_STEP - 12, FIRST_STEP + 24)


@pytest.fixture(autouse=True)
def _a_user_without_settings(monkeypatch, tmp_path):
    """Keep the developer's proxies and logins away, and forget the warnings that are given only once."""
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    monkeypatch.setattr(values, "_warned", set())


@pytest.fixture(scope="session")
def archive(tmp_path_factory):
    """Give stores of every kind with a grid, which no test changes. The radar has a gap and a series."""
    folder = tmp_path_factory.mktemp("archive")
    inbox, stores, settings = folder / "inbox", folder / "stores", folder / "settings.toml"
    settings.write_text(small.SETTINGS)
    for step in {*STEPS} - {STEPS[3]}:
        small.frame(inbox, step)
    for run in (0, 12):
        small.ensemble(inbox, run, [0, 3, 6, 9, 12])
    load(inbox, stores, settings)
    call("series", "radar_1km", "--stores", stores, "--config", settings)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jma_ingest.plan.planner.FORMAT_VERSION", 1)
        earlier = [small.frame(folder / "earlier", step - WEEK) for step in STEPS[:8]]
        load(earlier, folder / "version_1", settings)
    shutil.move(folder / "version_1/radar_1km.zarr", stores / "雨 100%.zarr")
    for name in ("radar_1km.zarr", "radar_1km_series.zarr"):
        shutil.copytree(stores / name, stores / "test" / name)
    return stores


@pytest.fixture(scope="session")
def serve(archive):
    """Give the address under which `jma-ingest serve` has the archive."""
    with served(archive) as server:
        yield f"{server.url}stores"


@pytest.fixture
def radar(inbox, stores, small_config):
    """Give a store of twelve frames, which the test may change."""
    load([small.frame(inbox, step) for step in range(12)], stores, small_config)
    return stores / "radar_1km.zarr"


@pytest.fixture
def scripted(stores):
    with ScriptedServer(stores) as server:
        yield server


@pytest.fixture
def current_gdal(tool):
    """Give the folder of GDAL's programs, in a release that reads shards. `.ci/run` installs it there."""
    return Path(tool(str(Path(__file__).parents[2] / ".gdal/bin/gdalinfo"))).parent
