"""A browser, one installation for the tests that change nothing, and another for each test that does."""

import functools
from contextlib import ExitStack
from types import SimpleNamespace

import pytest
import shapely

from tests import small
from tests.deliveries import RUN
from tests.polygons import geojson
from tests.server.serving import served
from tests.stores import load
from tests.viewer import weather
from tests.viewer.browser import chromium, viewer_in


@pytest.fixture(scope="module")
def _launch():
    """End the browser with each module, since no other event loop can run while Playwright's does."""
    with ExitStack() as stack:
        yield functools.cache(lambda executable: stack.enter_context(chromium(executable)))


@pytest.fixture
def browser(tool, _launch):
    return _launch(tool("chromium"))


@pytest.fixture
def viewer(browser):
    """Give a tab, and check afterwards that it logged no error but the failure of a request."""
    with viewer_in(browser) as tab:
        yield tab
        assert [error for error in tab.errors if not error.startswith("Failed to load resource")] == []


@pytest.fixture(scope="session")
def site(tmp_path_factory):
    """Serve four days of radar and a few older frames, two runs of an ensemble, a model, and two areas."""
    folder = tmp_path_factory.mktemp("site")
    inbox, stores = folder / "inbox", folder / "stores"
    (settings := folder / "settings.toml").write_text(weather.SETTINGS)
    steps = [*range(weather.ARCHIVE_STEP, weather.ARCHIVE_STEP + 3), *range(weather.NEWEST_STEP + 1)]
    files = [small.frame(inbox, step) for step in steps if step != weather.LOST_STEP]
    files += [small.tar(inbox, -1), weather.model(inbox), weather.ensemble(inbox, RUN)]
    files += [weather.ensemble(inbox, weather.SECOND_RUN, leads=[0, 3, 6], members=[-1, 0, 1])]
    load(files, stores, settings)
    areas = [
        ("west", shapely.box(134.5, 34.5, 136.5, 36.5)),
        (weather.HOSTILE, shapely.box(140.5, 38.5, 142.5, 40.5)),
    ]
    with served(stores, "--shapes", geojson(folder / "areas.geojson", areas), "--config", settings) as server:
        yield SimpleNamespace(url=server.url, stores=stores)


@pytest.fixture
def deliver(stores, config):
    """Give a function that loads files into the test's own stores, which exist from the start."""
    stores.mkdir()
    settings = config(weather.SETTINGS)
    return lambda *files: load(list(files), stores, settings)


@pytest.fixture
def own_server(deliver, stores, tmp_path):
    with served(stores, "--config", tmp_path / "settings.toml") as server:
        yield server
