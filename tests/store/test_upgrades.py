"""Today's code takes over the stores and the ledger that earlier releases wrote, and goes on from there.

The releases run from the repository's history. The result must equal that of loading every file afresh.
"""

import pytest

from jma_ingest.synthetic import guidance_csv
from tests import small
from tests.bundles import bundle, frames
from tests.deliveries import RUN, hours, write
from tests.processes import call, status_report
from tests.series import PLACE
from tests.stores import assert_same_values, contents, load, open_store

SETTINGS = small.SETTINGS + '[products.eps1_guidance.select]\nvariables = ["temperature_anomaly"]\n'
SERIES = "series", "radar_1km", "epsg_japan_surface"
EARLY_STEP = -1000
"""This frame is from before the radar's store begins, so `--earlier-data hold` holds it."""


@pytest.fixture
def settings(config):
    return config(SETTINGS)


@pytest.fixture
def flags(stores, settings):
    return "--stores", stores, "--config", settings


def guidance(folder, region):
    name, text = guidance_csv(RUN, region, leads=hours(24))
    return write(folder / name, text.encode())


def deliver_each_kind(folder):
    """Write six files, for observations, for runs with their views, and for guidance."""
    small.frame(folder, 0, modified=1_700_000_000)
    small.tar(folder, 1)
    small.ensemble(folder, 0, [0, 3])
    small.ensemble(folder, 12, [0, 3])
    small.two_grids(folder, 0)
    guidance(folder, 1)


def deliver_more(folder):
    """Write seven files, which append to the stores, merge into their slots and correct them."""
    small.frame(folder, 0, values=small.frame_values(77))
    small.tar(folder, 2)
    small.ensemble(folder, 0, [6], [0, 2])
    small.ensemble(folder, 12, [3], version=1)
    small.ensemble(folder, 24, [0, 3])
    small.two_grids(folder, 6)
    guidance(folder, 2)


def assert_as_if_loaded_afresh(inbox, stores, settings, *, with_series=False):
    fresh = stores.with_name("fresh")
    load(inbox, fresh, settings)
    if with_series:
        call(*SERIES, "--stores", fresh, "--config", settings)
    assert_same_values(stores, fresh)


@pytest.mark.parametrize("release", ["first", "second"])
def test_stores_and_a_ledger_with_files_in_every_state(
    first_release, second_release, inbox, stores, settings, flags, release
):
    earlier_release = {"first": first_release, "second": second_release}[release]
    deliver_each_kind(inbox / "before")
    earlier_release("load", inbox, *flags)
    held = small.frame(inbox, EARLY_STEP)
    failed = write(small.frame(inbox, 3), b"\xff" * 99)
    ignored = write(inbox / "notes.txt", b"text")
    earlier_release("load", inbox, *flags, "--earlier-data", "hold", status=1)

    written = contents(stores)
    (old_frame,) = stores.glob("radar_echo_top.zarr/echo_top_height/c.*")
    assert ": 0 faults" in call("verify", *flags)
    status = status_report(stores, "--config", settings, status=1)
    assert [each["file"] for state in ("held", "failed", "ignored") for each in status[state]] == [
        str(file) for file in (held, failed, ignored)
    ]
    assert load(inbox / "before", stores, settings).unchanged == 6
    assert contents(stores) == written

    assert call("extend", *flags).startswith("1 stored")
    small.frame(inbox, 3)
    assert call("retry", *flags).startswith("1 stored")
    deliver_more(inbox / "after")
    assert load(inbox / "after", stores, settings).stored == 7
    assert ": 0 faults" in call("verify", *flags)

    # To restore this frame, `repair` needs the entry that the earlier release made in the ledger.
    old_frame.unlink()
    call("repair", *flags)
    assert_as_if_loaded_afresh(inbox, stores, settings)


@pytest.mark.parametrize("version", [1, 2])
def test_series_that_the_second_release_built(
    first_release, second_release, inbox, stores, settings, flags, version
):
    deliver_each_kind(inbox / "before")
    {1: first_release, 2: second_release}[version]("load", inbox, *flags)
    second_release(*SERIES, *flags)
    assert open_store(stores, "radar_1km").format_version == version

    assert ": 0 faults" in call("verify", *flags)
    assert call(*SERIES, *flags).count("no block to build") == 2

    deliver_more(inbox / "after")
    load(inbox / "after", stores, settings)
    assert not open_store(stores, "radar_1km_series").present.any()
    assert "radar_1km_series.zarr: built 1 block" in call(*SERIES, *flags)
    assert "12:00:00+00:00,77.0" in call("point", stores / "radar_1km.zarr", *PLACE)
    assert ": 0 faults" in call("verify", *flags)
    assert_as_if_loaded_afresh(inbox, stores, settings, with_series=True)


def test_a_bundle_goes_on_from_the_second_releases_bookmark(second_release, inbox, stores, settings, flags):
    second_release("load", bundle(inbox / "whole.tar", frames([0, 1])), *flags)
    halted = bundle(inbox / "halted.zip", frames([2, EARLY_STEP, 3]))
    second_release("load", halted, *flags, "--earlier-data", "hold", status=1)
    assert ": 0 faults" in call("verify", *flags)

    report = load(inbox, stores, settings)
    assert (report.unchanged, report.stored) == (3, 1)  # The whole bundle counts as one file.

    small.frame(inbox / "corrected", 2, values=small.frame_values(77))
    load(inbox, stores, settings)
    assert ": 0 faults" in call("verify", *flags)
    assert_as_if_loaded_afresh(inbox, stores, settings)
