"""One small installation, and a server of it, for all the tests that change neither."""

from typing import NamedTuple

import pytest
import shapely

from tests import small
from tests.polygons import geojson
from tests.server.serving import served
from tests.stores import load

LOST_FRAME = 9
FRAMES = [step for step in range(24) if step != LOST_FRAME]
AWKWARD_NAME = '=<b>"利根川", upper</b>'
AREAS = [
    ("west", shapely.box(134.5, 35.5, 137.5, 38.5)),
    (AWKWARD_NAME, shapely.box(138.2, 36.1, 140.9, 39.3)),
]


class Installation(NamedTuple):
    stores: object
    shapes: object
    settings: object


@pytest.fixture(scope="session")
def installation(tmp_path_factory):
    """Give four hours of radar that lack a frame, and two runs of an ensemble."""
    folder = tmp_path_factory.mktemp("installation")
    (settings := folder / "settings.toml").write_text(small.SETTINGS)
    files = [small.frame(folder / "inbox", step) for step in FRAMES]
    files += [small.ensemble(folder / "inbox", 0, range(0, 25, 3), range(-2, 3))]
    files += [small.ensemble(folder / "inbox", 12, [0, 3, 6])]
    load(files, folder / "stores", settings)
    return Installation(folder / "stores", geojson(folder / "basins.geojson", AREAS), settings)


@pytest.fixture(scope="session")
def server(installation):
    flags = "--shapes", installation.shapes, "--config", installation.settings
    with served(installation.stores, *flags) as running:
        yield running
