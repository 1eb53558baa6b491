"""The README's and the tutorial's commands work as written, against a mirror of real radar files.

The real frames are dry in Tokyo and over the tutorial's basin. So the mirror's copies give their dry cells a
rain rate, which makes every total there known in advance.
"""

import json
import os
import re
import shlex
import struct
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
import pytest
from PIL import Image

from jma_ingest.synthetic import generate
from tests.deliveries import COMMAND, RADAR_1KM, RADAR_TAR, RUN, members_of, retimed, tar_of, write
from tests.download.mirrors import RADAR_FOLDER, PythonServer
from tests.processes import eventually

CHECKOUT = Path(__file__).parents[2]
RADAR_5MIN = "jma/Z__C_RJTD_20241018000500_RDR_JMAGPV_Ggis1km_Prr05lv_ANAL_grib2.bin"
DRY_LEVEL = 208
"""At this offset, both real rain files give the rate of their lowest level, in hundredths of a mm/h."""


def blocks(page, *languages):
    text = (CHECKOUT / page).read_text()
    return re.findall(rf"```(?:{'|'.join(languages)})\n(.*?)```", text, re.DOTALL)


def readme_block(command):
    (block,) = (each for each in blocks("README.md", "sh") if each.startswith(f"jma-ingest {command} "))
    return block


def with_rain(content, rate):
    """Return a real rain file in which the dry cells have this rate, in mm/h."""
    return content[:DRY_LEVEL] + struct.pack(">H", 100 * rate) + content[DRY_LEVEL + 2 :]


@pytest.fixture
def publish(samples, tmp_path):
    """Give a function that puts frames of one rain rate on the mirror, from one Japan time to another."""

    def publish_frames(first, last, rate, minutes=10):
        sample = samples / (RADAR_TAR if minutes == 10 else RADAR_5MIN)
        if sample.suffix == ".tar":
            members, rain_name = members_of(sample), Path(RADAR_1KM).name
            content = tar_of(members | {rain_name: with_rain(members[rain_name], rate)})
        else:
            content = with_rain(sample.read_bytes(), rate)
        rainy = write(tmp_path / sample.name, content)
        for time in pd.date_range(first, last, freq=f"{minutes}min", tz="Asia/Tokyo").tz_convert("UTC"):
            retimed(rainy, time, tmp_path / "mirror" / RADAR_FOLDER / f"{time:%Y/%m/%d}")

    return publish_frames


@pytest.fixture
def follow(tmp_path):
    """Give a function that runs shell code and then Python code, with `fetch` sent to the mirror."""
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


@contextmanager
def running(command, folder):
    """Keep a command running in a folder, and then check that it stops cleanly."""
    with subprocess.Popen([COMMAND, *shlex.split(command)[1:]], cwd=folder) as process:
        try:
            yield
        finally:
            process.terminate()
    assert process.returncode == 0


def colours(path):
    with Image.open(path) as picture:
        return len(picture.getcolors(2**24))


@pytest.mark.integration
def test_the_tutorial(publish, follow, tmp_path):
    # The typhoon's day has three heavy hours, which do not start on the hour.
    publish("2019-10-12 00:10", "2019-10-12 18:30", rate=6)
    publish("2019-10-12 18:40", "2019-10-12 21:30", rate=30)
    publish("2019-10-12 21:40", "2019-10-13 00:00", rate=12)
    # The next day lacks its first frame.
    publish("2019-10-13 00:20", "2019-10-14 00:00", rate=6)
    # The products change at 00:00 UTC, and neither covers the five minutes after 08:50 in Japan.
    publish("2024-03-01 06:00", "2024-03-01 08:50", rate=6)
    publish("2024-03-01 09:00", "2024-03-01 12:05", rate=12, minutes=5)

    said = follow(blocks("docs/tutorial.md", "sh"), blocks("docs/tutorial.md", "python"))

    def table(name):
        return pd.read_csv(tmp_path / f"{name}.csv").round(3).to_dict("list")

    assert re.findall(r"(\d+) stored", said) == ["144", "287", "54"]
    assert min(colours(tmp_path / name) for name in ("evening.png", "day.png")) > 10
    assert table("tama")["place"] == ["多摩川上流"] * 24
    assert table("tama")["precipitation_sum_1h"] == [6] * 18 + [18, 30, 30, 21, 12, 12]
    assert table("peak")["precipitation_sum_3h_peak"] == [90]
    assert table("peak")["precipitation_sum_3h_peak_time"] == ["2019-10-12T21:30:00+09:00"]
    assert table("recent")["precipitation_sum_all"] == [45]
    assert table("tokyo") == {
        "time": ["2019-10-13T00:00:00+09:00", "2019-10-14T00:00:00+09:00"],
        "precipitation_sum_24h": [231, 143],
        "precipitation_sum_24h_cover": [1, round(143 / 144, 3)],
    }
    assert (tmp_path / "kanto/radar_1km_series.zarr").is_dir()
    assert not list((tmp_path / "downloads").rglob("*.tar"))
    assert table("march") == {
        "time": [f"2024-03-01T{hour:02}:00:00+09:00" for hour in range(7, 13)],
        "source": ["radar_1km"] * 2 + ["radar_1km_5min"] * 4,
        "precipitation_sum_1h": [6, 6, 6, 12, 12, 12],
        "precipitation_sum_1h_cover": [1, 1, round(55 / 60, 3), 1, 1, 1],
    }
    assert said.endswith("231.0 mm in the 24 hours to 2019-10-12 15:00:00 UTC\n")


@pytest.mark.integration
def test_the_first_answer_in_the_readme(publish, follow, tmp_path):
    publish("2019-10-12 18:00", "2019-10-12 19:30", rate=6)
    publish("2019-10-12 19:40", "2019-10-12 21:10", rate=30)
    said = follow([readme_block("fetch")], blocks("README.md", "python"))
    assert "18 stored" in said
    hours = re.findall(r"^2019-10-12 (..):00:00 +(\S+)$", said, re.MULTILINE)
    assert hours == [("10", "6.0"), ("11", "18.0"), ("12", "30.0")]
    assert colours(tmp_path / "hagibis.png") > 10


@pytest.mark.integration
def test_the_daemon_and_the_job_in_the_readme(inbox, stores, tmp_path):
    (tmp_path / "my-job").write_text("#!/bin/sh\ncat > event.part && mv event.part event.json\n")
    (tmp_path / "my-job").chmod(0o755)
    generate("tornado_nowcast", RUN, inbox, full=True)
    with running(readme_block("watch"), tmp_path):
        eventually(stores.exists)
        with running(readme_block("events"), tmp_path):
            eventually((tmp_path / "event.json").exists)
    assert json.loads((tmp_path / "event.json").read_text())["kind"] == "complete"


@pytest.mark.parametrize(
    ("readme", "heading"), [("README.md", "## Manual"), ("README.ja.md", "## マニュアル")]
)
def test_the_readme_lists_every_page(readme, heading):
    listed = (CHECKOUT / readme).read_text().partition(heading)[2]
    assert [page.name for page in CHECKOUT.glob("docs/*.md") if f"(docs/{page.name})" not in listed] == []


def test_the_japanese_readme_has_the_same_commands():
    def code(*pages):
        return [
            re.sub(r" +# .*", "", each) for page in pages for each in blocks(page, "sh", "console", "python")
        ]

    assert code("README.ja.md") == code("README.md", "docs/tutorial.md")
