import io
import subprocess

import numpy as np
from PIL import Image

from jma_ingest.synthetic import generate
from tests import small
from tests.daemon.monitoring.reading import in_chromium, metrics_of
from tests.deliveries import RUN, named, write
from tests.processes import eventually, fetch, run


def test_metrics_and_health(watch, inbox, small_config):
    daemon = watch("--config", small_config, "--listen", "0")
    url = daemon.url()
    assert url.startswith("http://127.0.0.1:")
    for step in (0, 2):
        small.tar(inbox, step)
    daemon.wait_for("stored in", 2)

    eventually(lambda: metrics_of(daemon).get(("jma_ingest_deliveries_total", "radar_1km")) == 2)
    found = metrics_of(daemon)
    assert (
        found["jma_ingest_store_newest_timestamp_seconds", "radar_echo_top"]
        == small.frame_time(2).timestamp()
    )
    assert found["jma_ingest_store_late", "radar_1km"] == 1
    assert found["jma_ingest_store_missing_slots", "radar_1km"] == 1
    assert fetch(url + "healthz") == (200, b"ok\n")
    assert fetch(url + "../.state/ledger.sqlite")[0] == 404
    assert fetch(url, "POST")[0] == 501
    taken = run(
        "watch", inbox, "--stores", inbox.parent / "other", "--listen", url.split(":")[-1][:-1], status=2
    )
    assert "cannot listen" in taken.stderr


def test_prometheus_accepts_the_metrics(watch_here, inbox, small_config, tool):
    daemon = watch_here("--config", small_config, "--listen", "0")
    for step in (0, 2):
        small.tar(inbox, step)
    url = daemon.url() + "metrics"
    eventually(lambda: b'deliveries_total{store="radar_1km"} 2.0' in fetch(url)[1], daemon.log)
    subprocess.run([tool("promtool"), "check", "metrics"], input=fetch(url)[1], check=True)


def test_the_page_in_a_browser(watch_here, inbox, tmp_path, tool):
    daemon = watch_here("--listen", "0")
    generate("radar_tar", RUN, inbox)
    hostile = "<img src=x onerror=document.title='owned'>"
    write(inbox / named(RUN, f"MSM_GPV_Rjp_Lsurf_FH{hostile}_grib2.bin"), b"\xff" * 999)
    daemon.wait_for("stored in")
    eventually(lambda: b"corrupt" in fetch(daemon.url())[1])
    page = in_chromium(tool("chromium"), daemon.url(), tmp_path)
    assert "<title>CRITICAL - jma-ingest</title>" in page
    assert "&lt;img src=x onerror=" in page
    assert page.count("<img") == 1
    assert "http" not in page.replace("http-equiv", "")
    for part in ("radar_1km", "LATE", 'class="missing"', "2024-01-10 21:00 JST"):
        assert part in page
    picture = np.array(Image.open(io.BytesIO(fetch(daemon.url() + "radar.png")[1])).convert("RGB"))
    shown = np.array(Image.open(tmp_path / "page.png").convert("RGB"))
    for image in (picture, shown):
        assert (image == (0xC4, 0xC4, 0xC4)).all(axis=2).sum() > 100_000  # outside the radars' range
        assert (image == (0xA0, 0xD2, 0xFF)).all(axis=2).sum() > 500  # rain
