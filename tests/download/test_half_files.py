"""Files that the server was still writing, or has only half of for good."""

import re
import shlex
import time
from datetime import UTC, datetime

import pytest

from jma_ingest.download import fetcher
from jma_ingest.download.listing import Row
from jma_ingest.pipeline.load import find_files
from jma_ingest.synthetic.grib2 import message
from tests import small
from tests.deliveries import JAPAN_SURFACE, RUN, named, tar_of, write
from tests.download.mirrors import MODEL_FOLDER, MODIFIED, TAR, PythonServer, answer, publish, publish_tars
from tests.processes import call, status_report
from tests.stores import open_store

MSM = "MSM_GPV_Rjp_Lsurf_FH00-15_grib2.bin"
MESSAGE = small.frame_bytes(0)
WHOLE_TAR = small.tar_bytes(0)
BAD_MEMBER = tar_of({named(RUN, small.RADAR): MESSAGE, named(RUN, small.ECHO_TOP): MESSAGE[:99]})


@pytest.fixture(params=["without stores", "with stores"])
def flags(request, stores, small_config):
    return ("--stores", stores, "--config", small_config) if request.param == "with stores" else ()


@pytest.fixture
def copy_of(into):
    return lambda file: into.joinpath(*file.parts[-4:])


@pytest.fixture
def fetch_msm(fetch):
    return lambda *flags, **options: fetch(*flags, products=["msm_surface"], **options)


def heads(server):
    return sum(request.method == "HEAD" for request in server.requests)


@pytest.mark.parametrize(("tail", "whole"), [(TAR, WHOLE_TAR), (small.RADAR, MESSAGE)], ids=["tar", "GRIB"])
def test_half_a_file_is_kept_out_of_sight_until_it_is_whole(
    root, server, into, fetch, fetched, copy_of, flags, tail, whole
):
    half = publish(root, RUN, tail, whole[:300])
    (other,) = publish_tars(root, 1)
    assert f"{half.name}: not whole (truncated" in fetch(*flags, status=1)
    assert find_files([into]) == [str(copy_of(other))]

    assert "1 not fetched" in fetch(*flags, status=1)
    assert server.downloads() == [half.name, other.name]

    write(half, whole, MODIFIED)
    assert "1 downloaded" in fetch(*flags)
    assert copy_of(half).read_bytes() == whole
    assert fetched() == [half.name, other.name]


def test_half_a_file_that_an_earlier_release_left_is_replaced(root, fetch, fetched, copy_of, flags):
    (file,) = publish_tars(root, 0)
    write(copy_of(file), WHOLE_TAR[:1536], MODIFIED)
    assert file.name in fetch("--dry-run", *flags)
    assert "our copy is not whole" in fetch(*flags)
    assert copy_of(file).read_bytes() == WHOLE_TAR
    assert fetched() == [file.name]


def test_a_copy_that_was_damaged_here_is_replaced_after_a_refusal(root, server, fetch, copy_of):
    file = publish(root, RUN, small.RADAR, MESSAGE)
    write(copy_of(file), MESSAGE[:-4] + bytes(4), MODIFIED)
    server.scripts[file.name] = [answer(403)] * 2
    fetch(status=1)
    assert not copy_of(file).exists()
    fetch()
    assert copy_of(file).read_bytes() == MESSAGE


def test_files_that_are_cut_for_good_on_a_server_without_lengths_block_no_other(root, server, fetch, copy_of):
    *cut, good = publish_tars(root, 0, 1, 2, 3)
    for file in cut:
        server.scripts[file.name] = [answer(200, WHOLE_TAR[:600], Content_Length=None)] * 6
    assert fetch(status=1).count(": not whole") == 3
    assert len(server.downloads()) == 7
    assert copy_of(good).exists()


def test_a_mirror_mends_a_file_that_is_damaged_for_good(root, tmp_path, fetch, copy_of):
    file = publish(root, RUN, TAR, WHOLE_TAR[:600])
    assert "give a mirror that has it whole as --source" in fetch(status=1)
    publish_tars(tmp_path / "mirror", 0)
    with PythonServer(tmp_path / "mirror") as mirror:
        fetch(source=mirror.url)
    assert copy_of(file).read_bytes() == WHOLE_TAR


def test_the_whole_members_of_a_damaged_tar_are_still_stored(root, stores, small_config, fetch, copy_of):
    flags = "--stores", stores, "--config", small_config
    file = publish(root, RUN, TAR, BAD_MEMBER)
    assert "Its whole members are loaded" in fetch(*flags, status=1)
    assert not copy_of(file).exists()
    assert open_store(stores, "radar_1km").present.sum() == 1
    assert file.name in str(status_report(stores, "--config", small_config, status=None))

    write(file, WHOLE_TAR, MODIFIED + 60)
    fetch(*flags)
    assert open_store(stores, "radar_echo_top").present.sum() == 1
    assert file.name not in str(status_report(stores, "--config", small_config, status=None))


def test_without_stores_the_message_says_how_to_store_the_whole_members(
    root, tmp_path, stores, small_config, fetch
):
    publish(root, RUN, TAR, BAD_MEMBER)
    remedy = re.search(r"`jma-ingest (.*)`", fetch("--into", tmp_path / "Kei's files", status=1))[1]
    call(*shlex.split(remedy.replace("DIR", str(stores))), "--config", small_config, status=1)
    assert open_store(stores, "radar_1km").present.sum() == 1


def test_a_file_that_we_cannot_decode_is_kept(root, fetch, copy_of, flags):
    file = publish(root, RUN, small.RADAR, b"BUFR\0\0\x30\x04" + bytes(36) + b"7777")
    assert "1 downloaded" in fetch(*flags, status=1 if flags else 0)
    assert copy_of(file).read_bytes() == file.read_bytes()


@pytest.mark.parametrize("grows", [False, True])
def test_a_very_fresh_file_is_given_time_to_grow(root, server, fetch_msm, copy_of, waits, grows):
    file = publish(root, RUN, MSM, MESSAGE, MODEL_FOLDER)

    def three_seconds_after_its_last_change(handler):
        date = handler.date_time_string
        last_modified = date(MODIFIED)
        handler.date_time_string = lambda: date(MODIFIED + 3)
        if grows:
            write(file, MESSAGE * 2, MODIFIED + 5)
        answer(200, MESSAGE, Last_Modified=last_modified)(handler)

    server.scripts[MSM] = [three_seconds_after_its_last_change]
    fetch_msm(status=1 if grows else 0)
    assert waits == [0, 1, 7]
    assert copy_of(file).exists() != grows
    fetch_msm()
    assert copy_of(file).read_bytes() == file.read_bytes()


def test_a_forecast_that_was_cut_between_messages_is_completed_although_it_was_discarded(
    root, stores, config, server, fetch
):
    def run():
        return fetch("--stores", stores, "--config", settings, "--discard", products=[product])

    first, second = (message(RUN, small.ensemble_fields(0, [lead], [0])) for lead in (0, 3))
    name, product = named(RUN, JAPAN_SURFACE), "epsg_japan_surface"
    settings = config(f'{small.SETTINGS}\n[sources.rish.folders]\n{product} = "runs"')
    write(root / "runs" / name, first, MODIFIED)
    run()
    present = int(open_store(stores, product).present.sum())
    assert "0 downloaded" in run()
    write(root / "runs" / name, first + second, MODIFIED + 60)
    assert "1 downloaded" in run()
    assert open_store(stores, product).present.sum() == 2 * present


def test_observations_are_not_asked_about_one_by_one(root, server, fetch):
    publish(root, RUN, small.RADAR, MESSAGE)
    publish_tars(root, 1)
    fetch()
    fetch()
    assert heads(server) == 0


def test_a_server_that_refuses_head_costs_no_file(root, server, fetch_msm):
    publish(root, RUN, MSM, MESSAGE, MODEL_FOLDER)
    fetch_msm()
    server.scripts[MSM] = [answer(405)]
    assert "cannot learn whether it has changed" in fetch_msm()


@pytest.mark.parametrize(
    ("added", "seconds_later"), [pytest.param(99, 0, id="by size"), pytest.param(1, 60, id="by time")]
)
def test_apaches_listing_shows_that_a_file_has_grown(root, apache, fetch_msm, copy_of, added, seconds_later):
    file, mirror = publish(root, RUN, MSM, MESSAGE * 99, MODEL_FOLDER), apache()
    fetch_msm(source=mirror.url)
    fetch_msm(source=mirror.url)
    assert [path.endswith("/") for *_, path in mirror.requests(3)] == [True, False, True]
    write(file, MESSAGE * (99 + added), MODIFIED + seconds_later)
    fetch_msm(source=mirror.url)
    assert copy_of(file).read_bytes() == file.read_bytes()


def test_a_whole_copy_with_another_time_is_not_downloaded_again(root, server, fetch_msm, copy_of):
    file = publish(root, RUN, MSM, MESSAGE, MODEL_FOLDER)
    write(copy_of(file), MESSAGE)
    assert "1 fetched before" in fetch_msm()


def test_follow_completes_half_files_even_those_that_a_watcher_has_taken(
    root, server, fetch, copy_of, monkeypatch
):
    now = datetime.fromtimestamp(int(time.time()) - 60, UTC)
    tar = publish(root, now, TAR, WHOLE_TAR[:600])
    forecast = publish(root, now, MSM, MESSAGE, MODEL_FOLDER, modified=now.timestamp())

    def between_rounds():
        copy_of(forecast).unlink()
        yield
        assert len(server.downloads()) == 2
        write(tar, WHOLE_TAR, MODIFIED)
        write(forecast, MESSAGE * 2, now.timestamp())
        yield
        raise KeyboardInterrupt

    rounds = between_rounds()
    monkeypatch.setattr(fetcher, "sleep", lambda _: next(rounds))
    said = fetch("--follow", products=["radar_1km", "msm_surface"], span=[now.isoformat()], status=130)
    assert "not fetched" not in said
    assert copy_of(tar).read_bytes() == WHOLE_TAR
    assert copy_of(forecast).read_bytes() == MESSAGE * 2


@pytest.mark.parametrize(
    ("text", "row"),
    [
        ("Z__C..> 2024-07-01 11:30   30K \xa0", Row(29 * 1024, 30)),
        ("Z__C..> 01-Jul-2024 11:05  1.5M", Row(int(1.4 * 2**20), 5)),
        ("Z__C..> 01-Jul-2024 11:30      30543\r\n", Row(30543, 30)),
        ("Z__C..> 2024-07-01 11:30   - ", Row()),
        ("Z__C_RJTD_20240701000000", Row()),
    ],
)
def test_the_rows_of_listings(text, row):
    assert Row.parse(text) == row
