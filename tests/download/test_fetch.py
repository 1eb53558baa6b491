"""What is fetched, where it goes, and what is said."""

import os
import pty
import re
import subprocess
import time
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from unittest.mock import Mock

import pytest
from typer import BadParameter

from jma_config.settings import load_settings
from jma_config.values import SettingsError
from jma_ingest.download import fetcher
from tests import processes, small
from tests.deliveries import COMMAND, RUN, named, write
from tests.download.mirrors import MODEL_FOLDER, MODIFIED, TAR, answer, publish, publish_tars

FIVE_MINUTES = "RDR_JMAGPV_Ggis1km_Prr05lv_ANAL_grib2.bin"
GRIB = small.frame_bytes(0)


def test_files_come_oldest_first_by_date_and_only_once(root, server, into, fetch, waits):
    files = publish_tars(root, 0, 1, 71, 72, 400)
    publish(root, RUN, FIVE_MINUTES, GRIB)
    said = fetch(span=("2024-01-10", "2024-01-13"))
    assert server.downloads() == [file.name for file in files]
    for file in files:
        copy = into.joinpath(*file.parts[-4:])
        assert copy.read_bytes() == file.read_bytes()
        assert copy.stat().st_mtime == MODIFIED
    assert "2024/01/12/: no such folder" in said
    assert said.count("education and research") == 1
    assert said.index("education and research") < said.index(f"{files[0].name}: downloaded")
    assert waits == [0] + [1] * 8
    assert all(re.fullmatch(r"jma-ingest/\d.*", request.headers["User-Agent"]) for request in server.requests)

    said = fetch("--pause", "2.5", span=("2024-01-10", "2024-01-13"))
    assert "0 downloaded (0.0 MB), 5 fetched before" in said
    assert "education" not in said
    assert len(server.downloads()) == 5
    assert waits[-1] == 2.5


def test_apache_shortens_names_and_keeps_one_connection(root, apache, fetch, fetched):
    files, mirror = publish_tars(root, 0, 1, 2), apache()
    assert b"..&gt;</a>" in processes.fetch(f"{mirror.url}{files[0].parent.relative_to(root)}/")[1]
    fetch(source=mirror.url)
    assert fetched() == [file.name for file in files]
    assert len({port for _, _, port, _ in mirror.requests(5)[1:]}) == 1


@pytest.mark.parametrize(
    ("span", "steps"),
    [
        (("2024-01-10", "2024-01-10"), [0, 1, 71]),
        (("20240110", "2024/01/11"), [0, 1, 71, 72, 73]),
        (("2024-01-10T12:10", "2024-01-11T00:00"), [1, 71, 72]),
        (("2024011012", "2024011012"), [0]),
        (("2024-01-10T21:10+09:00", "2024-01-11T08:50+09:00"), [1, 71]),
    ],
)
def test_a_dry_run_lists_the_span_and_writes_nothing(root, server, into, stores, fetch, span, steps):
    publish_tars(root, 0, 1, 71, 72, 73)
    said = fetch("--dry-run", "--stores", stores, span=span)
    assert re.findall(r"(?m)^http.*/(.*)$", said) == [named(small.frame_time(step), TAR) for step in steps]
    assert not server.downloads()
    assert not into.exists()
    assert not stores.exists()


@pytest.mark.parametrize(
    ("zone", "span", "steps"),
    [
        ("JST", ("2024-01-10", "2024-01-10"), [-126, 0, 17]),
        ("Asia/Tokyo", ("20240111", "2024/01/11"), [18, 72, 161]),
        ("+09:00", ("2024-01-10T21:00", "2024-01-11T00:00"), [0, 17, 18]),
        ("JST", ("2024-01-10T12:00Z", "2024-01-10T15:00Z"), [0, 17, 18]),
        ("utc", ("2024-01-10", "2024-01-10"), [0, 17, 18]),
    ],
)
def test_the_span_is_in_the_zone_and_the_folders_are_in_utc(root, into, fetch, zone, span, steps):
    candidates = -127, -126, 0, 17, 18, 72, 161, 162
    files = dict(zip(candidates, publish_tars(root, *candidates), strict=True))
    fetch("--tz", zone, span=span)
    assert sorted(into.rglob("*.tar")) == [into.joinpath(*files[step].parts[-4:]) for step in steps]


def test_a_day_on_which_the_clocks_change_is_taken_whole(fetch):
    said = fetch("--tz", "Europe/London", span=("2023-10-29", "2023-10-29"))
    assert "from 2023-10-29T00:00:00+01:00 to 2023-10-29T23:59:59Z" in said


def test_follow_begins_at_midnight_in_the_zone(fetch, monkeypatch):
    monkeypatch.setattr(fetcher, "sleep", Mock(side_effect=KeyboardInterrupt))
    assert "T00:00:00+09:00 on, at" in fetch("--follow", "--tz", "JST", span=[], status=130)


def test_the_log_counts_the_files_of_the_whole_span(root, fetch):
    publish_tars(root, 0, 1, 72)
    span = "2024-01-10", "2024-01-11"
    assert re.findall(r"MB\), file (.*)", fetch(span=span)) == ["1 of 3", "2 of 3", "3 of 3"]
    assert "2024-01-10: 2 files fetched before; 2 of 3 done" in fetch(span=span)


def test_the_total_of_a_long_span_is_estimated_until_its_last_days_are_listed(root, fetch):
    publish_tars(root, 0, 1, 144 * 61)
    said = fetch(span=("2024-01-10", "2024-03-11"))
    assert re.findall(r"MB\), file (.*)", said) == ["1 of about 4", "2 of about 4", "3 of 3"]


def test_a_terminal_sees_a_bar_of_all_the_files(root, server, into):
    def once_the_bar_shows_two_of_three(handler):
        processes.eventually(lambda: re.search(rb"Files [^\r\n]*2/3", bytes(shown)), patience=20)
        answer(200, last.read_bytes())(handler)

    *_, last = publish_tars(root, 0, 1, 72)
    server.scripts[last.name] = [once_the_bar_shows_two_of_three]
    command = [COMMAND, "fetch", "radar_1km", "--from", "2024-01-10", "--to", "2024-01-11"]
    command += ["--source", server.url, "--into", into, "--pause", "0"]
    ours, theirs = pty.openpty()
    shown = bytearray()
    with subprocess.Popen(command, stderr=theirs, env=os.environ | {"TERM": "xterm", "COLUMNS": "100"}):
        os.close(theirs)
        with suppress(OSError):  # Linux ends a terminal's output with an error.
            while piece := os.read(ours, 2**16):
                shown += piece
    os.close(ours)
    assert re.search(rb"Files [^\r\n]*2/3", shown)


def test_products_and_match_choose_the_files(root, server, fetch):
    tails = [
        f"MSM_GPV_Rjp_{part}_FH{leads}_grib2.bin"
        for part in ("Lsurf", "L-pall")
        for leads in ("00-15", "16-33")
    ]
    for tail in (*tails, "GSM_GPV_Rgl_FD0000_grib2.bin", "CWM_GPV_Rjp_Gll0p05deg_FD0000-0300_grib2.bin"):
        publish(root, RUN, tail, GRIB, MODEL_FOLDER)
    (tar,) = publish_tars(root, 0)
    fetch(
        "--match", "*fh00-15*", "--match", "RDR_*", products=["msm_surface", "radar_echo_top", "gsm_global"]
    )
    assert server.downloads() == [named(RUN, tails[0]), tar.name]
    assert len(server.requests) == 4
    assert "--match fits no file of msm_surface" in fetch("--match", "FH00", products=["msm_surface"])


def test_the_five_minute_radar_is_offered(root, fetch, fetched):
    publish(root, RUN, FIVE_MINUTES, GRIB)
    assert "nothing for radar_1km in that span, but there are files of radar_1km_5min" in fetch()
    publish_tars(root, -73)
    assert "01/10/: nothing for radar_1km, but there are files of radar_1km_5min" in fetch(
        span=("2024-01-09", "2024-01-10")
    )
    assert len(fetched()) == 1


def test_a_source_of_ones_own_comes_first(root, server, into, config, fetched):
    for day in (0, 1, 2):
        write(root / "2024-01" / named(RUN + timedelta(days=day), small.RADAR), GRIB, MODIFIED)
    settings = config(
        f'[sources.rish]\nurl = "{server.url}unused"\n'
        f'[sources.office]\nurl = "{server.url}"\nfolders = {{ radar_1km = "%Y-%m", unheard_of = "x" }}\n'
        '[products.radar_later]\nfollows = "radar_1km"\nsince = 2024-01-11\n'
    )
    span = "--from", "2024-01-10", "--to", "2024-01-11"
    processes.call("fetch", "radar_1km", *span, "--into", into, "--config", settings)
    assert len(fetched()) == 2
    assert len(server.requests) == 3


def test_a_product_can_be_added_to_the_built_in_source(root, config, fetch, fetched):
    file = publish(root, RUN, "MEPS_GPV_Rjp_Lsurf_FH00-15_grib2.bin", GRIB, MODEL_FOLDER)
    settings = config('[sources.rish.folders]\nmeps_surface = "gpv/original/%Y/%m/%d"')
    fetch("--config", settings, products=["meps_surface", "msm_surface"])
    assert fetched() == [file.name]


def test_the_built_in_source():
    source = load_settings().sources["rish"]
    assert source.url == "http://database.rish.kyoto-u.ac.jp/arch/jmadata/data/"
    models = "gsm_", "msm_surface", "msm_pressure", "epsw_"
    known = [name for name in load_settings().catalog.products if name.startswith(models)]
    assert {source.folders[name] for name in known} == {"gpv/original/%Y/%m/%d"}


@pytest.mark.parametrize(
    ("flags", "options", "message"),
    [
        ([], {"products": ["radar"]}, "no product is called radar"),
        ([], {"products": ["radar_250m"]}, "no source has radar_250m"),
        ([], {"span": ["2024-01-10"]}, "give --from and --to"),
        ([], {"span": ["2024-01-10", "2024-01-09"]}, "before --from"),
        ([], {"span": ["2924-01-10", "2924-01-11"]}, "between 1970 and now"),
        ([], {"source": "mirror/folder"}, "give a folder's address"),
        ([], {"source": ""}, "give a folder's address"),
        (["--tz", "Tokyo"], {}, "--tz: 'Tokyo' is not a time zone"),
        (["--discard"], {}, "give --stores"),
        (["--follow"], {}, "takes no --to"),
        (["--pause", "-1"], {}, "not a duration"),
    ],
)
def test_a_wrong_call_asks_nothing_of_the_server(server, fetch, flags, options, message):
    with pytest.raises((BadParameter, SettingsError), match=message):
        fetch(*flags, **options)
    assert not server.requests


def test_follow_takes_new_and_late_files_through_an_outage(root, server, into, fetch, monkeypatch):
    now = datetime.fromtimestamp(time.time(), UTC).replace(microsecond=0)
    early, late, new = (now - timedelta(hours=hours) for hours in (72, 20, 0))
    publish(root, early, TAR, small.tar_bytes(0))
    taken = publish(root, now - timedelta(hours=1), TAR, small.tar_bytes(1))

    def outage():
        next(into.rglob(taken.name)).unlink()  # by a watcher
        server.scripts["/"] = [answer(503, Retry_After=7200)]

    def arrivals():
        publish(root, late, TAR, small.tar_bytes(2))
        publish(root, new, TAR, small.tar_bytes(3))
        server.requests.clear()

    def stop():
        raise KeyboardInterrupt

    rests, events = [], iter([outage, arrivals, stop])
    monkeypatch.setattr(fetcher, "sleep", lambda seconds: (rests.append(seconds), next(events)()))
    assert "4 downloaded" in fetch("--follow", span=[early.isoformat()], status=130)
    assert server.downloads() == [named(late, TAR), named(new, TAR)]
    assert len(server.requests) <= 5  # the early days are not listed again
    assert rests == [300, 7200, 300]
