"""Every example on the page about reacting to new data is run as it is written."""

import json
import os
import re
import shlex
import subprocess
import sys
from datetime import timedelta
from pathlib import Path

import pytest
from PIL import Image

from jma_config.settings import load_settings
from jma_ingest.synthetic import generate
from tests.deliveries import COMMAND, RUN, hours, stamp
from tests.events.reading import events, without_identity
from tests.processes import PATIENCE, call, eventually
from tests.stores import load, open_store

PAGE = (Path(__file__).parents[2] / "docs/events.md").read_text()
AROUND_TOKYO = "[select]\nbox = { south = 35, north = 36, west = 139, east = 140 }"


def examples(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)


@pytest.fixture
def loaded(inbox, stores, tmp_path, config, monkeypatch):
    """Store what the page's first example shows, and work in the folder that holds the stores."""
    monkeypatch.chdir(tmp_path)
    settings = config(AROUND_TOKYO)
    for product in ("radar_1km", "rain_forecast"):
        load(generate(product, RUN, inbox, leads=hours(*range(1, 7))), stores, settings)
    return settings


def test_the_printed_events(loaded):
    (example,) = examples("console")
    command, *shown = example.splitlines()
    printed = call(*shlex.split(command)[2:]).splitlines()
    assert without_identity(map(json.loads, printed)) == without_identity(map(json.loads, shown))
    assert [list(json.loads(line)) for line in printed] == [list(json.loads(line)) for line in shown]


@pytest.mark.integration
def test_the_job(loaded, tmp_path):
    (tmp_path / "draw.py").write_text(examples("python")[0])
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    arguments = shlex.split(examples("sh")[0])[1:]
    with subprocess.Popen([COMMAND, *arguments], env=os.environ | {"PATH": path}) as follower:
        try:
            eventually(lambda: (tmp_path / "forecast.png").exists() or follower.poll() is not None)
        finally:
            follower.terminate()
        assert follower.wait(PATIENCE) == 0
    with Image.open(tmp_path / "forecast.png") as picture:
        assert picture.format == "PNG"
    assert events("stores", "rain_forecast", "--cursor", "draw.cursor") == []


def test_the_loop_in_python(loaded, stores, capsys):
    for _ in range(2):
        exec(examples("python")[1], {})
    highest = float(open_store(stores, "radar_1km").precipitation_rate.max())
    assert capsys.readouterr().out == f"2024-01-10T12:00:00Z {highest} mm/h\n"


def test_choosing_the_complete_run(loaded, inbox, stores):
    load(generate("rain_forecast", RUN + timedelta(minutes=30), inbox, leads=hours(1)), stores, loaded)
    rows = call(*shlex.split(examples("sh")[1])[1:]).splitlines()[1:]
    assert [row[11:16] for row in rows] == [f"{hour}:00" for hour in range(13, 19)]
    exec(examples("python")[2], found := {})
    assert found["whole"].init_time == stamp(RUN)


def test_the_settings(config):
    (example,) = examples("toml")
    products = load_settings(config(example)).products()
    assert set(products["msm_surface"].reach.values()) == {39 * 3600}
    assert products["epsg_japan_surface"].reach == {"00": 264 * 3600, "12": 432 * 3600}


def test_the_incomplete_run(watch_here, inbox, stores, config):
    (example,) = examples("json")
    members = [member for member in range(-25, 26) if member not in (-7, 3)]
    generate("epsg_japan_surface", RUN, inbox, leads=hours(0, 3), members=members)
    watch_here(
        "--config", config(f'settle = "0s"\n{AROUND_TOKYO}\n[products.epsg_japan_surface]\nreach = "3h"')
    )
    found = eventually(lambda: events(stores, "--kind", "incomplete"))
    assert without_identity(found) == without_identity([json.loads(example)])
