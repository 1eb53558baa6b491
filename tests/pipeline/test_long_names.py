"""However long a member's name is, what we log, record and show of it is short."""

import sqlite3
import tarfile
from contextlib import closing

import pytest

import jma_ingest
from jma_ingest import limits, text
from tests import small
from tests.bundles import bundle, frame_name, frames
from tests.deliveries import RUN, named, tar_of, write
from tests.processes import call, eventually, fetch, run_here
from tests.stores import open_store, refusal

LONG = "x" * 1_000_000
SHORT_ENOUGH = 20_000


def deliver_long_names(inbox):
    """Deliver three archives with a good frame each. Ignored and bad files and folders get long names."""
    bad = named(RUN, f"MSM_GPV_Rjp_Lsurf_FH{LONG}_grib2.bin")
    radar_tar = tar_of(frames([0]) | {LONG: b"", bad: b"bad"}, format=tarfile.GNU_FORMAT)
    write(inbox / named(RUN, "RDR_JMAGPV__grib2.tar"), radar_tar)
    bundle(inbox / "a.tar.gz", frames([1], f"{LONG}/") | {LONG: b"", bad: b"bad"})
    bundle(inbox / "b.zip", frames([2]) | {"\1" * 60_000: b"", f"{LONG[:60_000]}/{frame_name(9)}": b"bad"})


@pytest.mark.parametrize("log_format", ["plain", "json"])
def test_the_log_and_the_ledger_stay_short(inbox, stores, small_config, log_format):
    deliver_long_names(inbox)
    done = run_here(
        "load", inbox, "--stores", stores, "--config", small_config, "--log-format", log_format, status=1
    )
    assert max(map(len, done.stderr.splitlines())) < SHORT_ENOUGH
    with closing(sqlite3.connect(stores / ".state/ledger.sqlite")) as ledger:
        assert ledger.execute("SELECT max(length(reason)) FROM deliveries").fetchone()[0] <= 2000
    assert open_store(stores, "radar_1km").precipitation_rate[:, 0, 0].values.tolist() == [0, 1, 2]


def test_the_report_stays_short(inbox, stores, small_config):
    deliver_long_names(inbox)
    report = jma_ingest.load(inbox, stores, config=small_config)
    assert max(len(str(outcome)) for outcome in report.failed + report.ignored) < 4000


def test_a_long_reason_from_an_earlier_release_is_shown_short(watch_here, inbox, stores, small_config):
    jma_ingest.load(write(inbox / frame_name(0), b"bad" * 99), stores, config=small_config)
    with closing(sqlite3.connect(stores / ".state/ledger.sqlite")) as ledger, ledger:
        ledger.execute("UPDATE deliveries SET reason = ?", [f"{LONG}: the cause"])
    assert len(call("status", "--stores", stores, status=1)) < SHORT_ENOUGH
    assert len(call("status", "--stores", stores, "--json", status=1)) < SHORT_ENOUGH
    url = watch_here("--config", small_config, "--listen", "0").url()
    eventually(lambda: b"the cause" in fetch(url)[1])
    assert len(fetch(url)[1]) < SHORT_ENOUGH


def test_inspect_shows_a_long_name_short(inbox):
    path = write(inbox / named(RUN, "RDR_JMAGPV__grib2.tar"), tar_of({LONG: small.frame_bytes(0)}))
    assert len(call("inspect", "--sections", path)) < SHORT_ENOUGH


def test_the_names_in_a_bundle_are_limited_in_all(inbox, stores, monkeypatch):
    monkeypatch.setattr(limits, "BUNDLE_LIST_BYTES", 1000)
    assert "names of its members are too long" in refusal(bundle(inbox / "a.tar", frames(range(20))), stores)


def test_shortened_text_keeps_both_ends():
    short = text.shortened("start" + "x" * 999 + "end", 49)
    assert short == "startxxxx[...1,007 characters in all...]xxxxxxend"
