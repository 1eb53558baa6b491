"""Every example on the page about the server is run as it is written, but for the port."""

import csv
import json
import re
import shlex
import subprocess
from pathlib import Path

import pytest
import shapely

from jma_config.serving import Serving
from jma_ingest.synthetic import generate
from tests.deliveries import RAIN, RUN, TEMPERATURE, hours
from tests.polygons import with_gdal
from tests.server.serving import Server, messages_in
from tests.server.tiles import colours_of, tile_at
from tests.small import frame_time
from tests.stores import load, open_store

DOCS = Path(__file__).parents[2] / "docs"
PAGE = (DOCS / "serve.md").read_text()
AROUND_TOKYO = {"select": {"box": {"south": 35, "north": 37, "west": 139, "east": 141}}}


def examples(language):
    return "".join(re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL))


def test_the_examples(inbox, stores, tmp_path, monkeypatch, tool):
    tool("curl")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    for step in range(18):
        generate("radar_1km", frame_time(step), inbox)
    generate("epsg_japan_surface", RUN, inbox, leads=hours(*range(0, 25, 3)), codes=[TEMPERATURE, RAIN])
    load(inbox, stores, AROUND_TOKYO)
    with_gdal(tmp_path / "basins.gpkg", [("Tone", shapely.box(139.2, 36, 140, 36.8))])
    rates = open_store(stores, "radar_1km").precipitation_rate.dropna("time", how="all")
    at_tokyo = rates.sel(latitude=35.68, longitude=139.77, method="nearest").values

    start, *_ = examples("sh").splitlines()
    server = Server([*shlex.split(start)[2:], "--listen", "0"])
    try:

        def here(text):
            return text.replace("http://127.0.0.1:8750/", server.url)

        _, point, area, events = map(shlex.split, here(examples("sh")).splitlines())
        ((_, total),) = json.loads(subprocess.check_output(point))["rows"]
        assert total == pytest.approx(at_tokyo[-6:].sum() / 6)
        rows = list(csv.DictReader(subprocess.check_output(area, text=True).splitlines()))
        assert [row["place"] for row in rows] == ["Tone"] * 18

        exec(here(examples("python")), names := {})
        assert names["rain"].precipitation_rate.tolist() == pytest.approx(at_tokyo.tolist())

        z, x, y = tile_at(10, 36, 140)
        for address in here(examples("text")).split():
            assert "#80808073" not in colours_of(server.client.get(address.format(z=z, x=x, y=y)))

        with subprocess.Popen(events, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as curl:
            try:
                messages = messages_in(line.rstrip("\n") for line in curl.stdout)
                assert next(messages)["event"] == "heartbeat"
                load(generate("radar_1km", frame_time(18), inbox), stores, AROUND_TOKYO)
                assert (
                    next(one for one in messages if "event" not in one)["data"]["time"]
                    == "2024-01-10T15:00:00Z"
                )
            finally:
                curl.terminate()
    finally:
        server.stop()


def test_the_manuals_base_map_is_accepted():
    address = re.search(r"`(https://cyberjapandata.*?)`", (DOCS / "settings.md").read_text())[1]
    assert Serving(base_map=address).base_map == address
