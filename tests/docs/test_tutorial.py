"""The README's and the tutorial's commands work as written, against a mirror of a real radar tar."""

import json
import os
import re
import shlex
import subprocess
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pandas as pd
import pytest
from PIL import Image

import jma_ingest
from jma_ingest.synthetic import generate
from tests.deliveries import COMMAND, RADAR_1KM, RADAR_TAR, RUN, retimed
from tests.download.mirrors import RADAR_FOLDER, PythonServer
from tests.processes import eventually
from tests.stores import load

CHECKOUT = Path(__file__).parents[2]
START = datetime(2019, 10, 11, 15, 10, tzinfo=UTC)


def blocks(page, *languages):
    text = (CHECKOUT / page).read_text()
    return re.findall(rf"```(?:{'|'.join(languages)})\n(.*?)```", text, re.DOTALL)


@pytest.fixture
def follow(samples, tmp_path):
    """Return a function that runs shell code and then Python code, with `fetch` sent to the mirror."""
    for time in (START + timedelta(minutes=10 * step) for step in range(144)):
        retimed(samples / RADAR_TAR, time, tmp_path / "mirror" / RADAR_FOLDER / f"{time:%Y/%m/%d}")
    with PythonServer(tmp_path / "mirror") as mirror:
        command = f"""jma-ingest() {{
            if [ "$1" = fetch ]; then set -- "$@" --source {mirror.url} --pause 0s; fi
            {COMMAND} "$@"
        }}"""

        def run(shell, python):
            script = "\n".join([command, *shell, f"{sys.executable} - <<'PYTHON'", *python, "PYTHON"])
            environment = os.environ | {"no_proxy": "127.0.0.1"}
            done = subprocess.run(
                ["bash", "-ec", script], cwd=tmp_path, capture_output=True, text=True, env=environment
            )
            assert done.returncode == 0, done.stderr[-2000:]
            return done.stdout

        yield run


def colours(path):
    with Image.open(path) as picture:
        return len(picture.getcolors(2**24))


@pytest.mark.integration
def test_the_tutorial(follow, samples, tmp_path):
    said = follow(blocks("docs/tutorial.md", "sh"), blocks("docs/tutorial.md", "python"))
    assert said.count("144 stored") == 2
    assert min(colours(tmp_path / name) for name in ("evening.png", "day.png")) > 10
    basin = pd.read_csv(tmp_path / "tama.csv")
    assert len(basin) == 24
    assert len(basin.dropna()) == 24
    assert set(basin.place) == {"多摩川上流"}
    (frame,) = jma_ingest.read_grib(samples / RADAR_1KM)
    rate = frame.values[abs(frame.latitude - 35.6812).argmin(), abs(frame.longitude - 139.7671).argmin()]
    assert pd.read_csv(tmp_path / "tokyo.csv").values.tolist() == [["2019-10-13T00:00:00+09:00", 24 * rate]]
    assert said.endswith(f"UTC: {rate} mm/h\n")
    assert (tmp_path / "kanto/radar_1km_series.zarr").is_dir()
    assert not list((tmp_path / "downloads").rglob("*.tar"))


@pytest.mark.integration
def test_the_readme(follow, tmp_path):
    _, real_data, _ = blocks("README.md", "sh")
    said = follow(real_data.splitlines()[1:], blocks("README.md", "python"))
    assert "18 stored" in said
    assert re.findall(r"^2019-10-12T(..):00:00\+09:00,([\d.]*)$", said, re.MULTILINE) == [
        (hour, "0.0") for hour in ("19", "20", "21")
    ]
    assert colours(tmp_path / "hagibis.png") > 10


@pytest.mark.integration
def test_the_job_in_the_readme(inbox, stores, tmp_path):
    *_, command = blocks("README.md", "sh")
    (tmp_path / "my-job").write_text("#!/bin/sh\ncat > event.part && mv event.part event.json\n")
    (tmp_path / "my-job").chmod(0o755)
    load(generate("tornado_nowcast", RUN, inbox, full=True), stores)
    with subprocess.Popen([COMMAND, *shlex.split(command)[1:]], cwd=tmp_path) as follower:
        try:
            eventually((tmp_path / "event.json").exists)
        finally:
            follower.terminate()
    assert follower.returncode == 0
    assert json.loads((tmp_path / "event.json").read_text())["kind"] == "complete"


def test_the_japanese_readme_has_the_same_commands():
    def code(*pages):
        return [
            re.sub(r" +# .*", "", each) for page in pages for each in blocks(page, "sh", "console", "python")
        ]

    assert code("README.ja.md") == code("README.md", "docs/tutorial.md")
