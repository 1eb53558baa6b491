import re
from datetime import timedelta
from pathlib import Path

import numpy as np
import xarray as xr

from jma_ingest.synthetic import generate
from tests import small
from tests.deliveries import RUN, TEMPERATURE, hours, stamp
from tests.processes import call, run_here
from tests.stores import load, open_store

DOCS = Path(__file__).parents[2] / "docs"


def test_every_recipe(tmp_path, stores, monkeypatch):
    monkeypatch.setattr("jma_ingest.stores.series.sizing._MOST_STEPS", 36)
    monkeypatch.chdir(tmp_path)
    files = [
        generate("radar_tar", RUN + timedelta(minutes=10 * step), tmp_path)[0]
        for step in range(13)
        if step != 9
    ]
    load(files + generate("epsg_japan_surface", RUN, tmp_path), stores)
    load(generate("eps1_guidance", RUN, tmp_path, leads=hours(24)), stores)
    load(generate("eps1_members", RUN, tmp_path, members=range(-12, 13), codes=[TEMPERATURE])[0], stores)
    call("series", "radar_1km", "--stores", stores)
    found = {}
    for code in re.findall(r"```python\n(.*?)```", (DOCS / "recipes.md").read_text(), re.DOTALL):
        exec(code, found)

    assert found["kanto"].shape == (360, 240)
    assert found["series"].index[0].isoformat() == "2024-01-10T21:00:00+09:00"
    assert list(found["gaps"].values) == [stamp(RUN + timedelta(minutes=90))]
    rows = call("point", "stores/radar_1km.zarr", "--mesh", "53394611", "--sum", "1h").splitlines()[1:]
    np.testing.assert_allclose(
        found["hourly"], [float(row.split(",")[1] or "nan") for row in rows], rtol=1e-6
    )
    assert found["hourly"].notnull().values.tolist() == [False, True, False]
    assert found["field"].sel(**found["tokyo"]) == found["plume"].sel(member=-1)[-1]
    assert found["chance"].min() == 0
    assert found["chance"].max() == 1
    np.testing.assert_array_equal(found["fallen"].clip(0), found["latest"].precipitation[-1])
    assert len(found["table"]) == 13
    np.testing.assert_array_equal(found["years"].dropna("time"), found["series"].dropna())
    assert found["weekly"].dims == ("init_time", "lead_time", "member")
    for copy in ("kanto.zarr", "kanto_v2.zarr"):
        xr.testing.assert_equal(xr.open_zarr(copy, consolidated=False), found["region"])
    assert found["fifty"].sizes["forecast"] == 50
    assert found["fifty"].isel(valid_time=0).notnull().all()
    assert found["delivery"].precipitation_rate.sel(**found["tokyo"]) == found["series"].iloc[0]


def test_the_room_before_the_first_frame_is_no_gap(inbox, stores, small_config):
    for steps in ((1, 2, 4, 5), (0,)):
        load([small.frame(inbox, step) for step in steps], stores, small_config)
    found = {"radar": open_store(stores, "radar_1km")}
    assert not found["radar"].present[0]
    exec(re.search("^gaps = .*", (DOCS / "recipes.md").read_text(), re.MULTILINE)[0], found)
    assert list(found["gaps"].values) == [stamp(small.frame_time(3))]


def test_a_feed_that_has_ended_is_not_late(inbox, stores, config, small_config):
    load(small.frame(inbox, 0), stores, small_config)
    assert "LATE" in run_here("status", "--stores", stores, status=1).stdout
    section = (DOCS / "monitoring.md").read_text().partition("### A feed that has ended")[2]
    ended = config(re.search(r"```toml\n(.*?)```", section, re.DOTALL)[1])
    assert "unscheduled" in call("status", "--stores", stores, "--config", ended)
    later = small.frame(inbox, small.NOW)
    assert "0 stored, 1 ignored" in call("load", later, "--stores", stores, "--config", ended)


def test_the_draft_shown_in_the_docs_is_what_suggest_prints(samples):
    draft = call("inspect", "--suggest", *samples.glob("jma/*MSM_GUID*")).strip()
    shown = re.search(r"```toml\n(.*?)\n```", (DOCS / "adding-products.md").read_text(), re.DOTALL)[1]
    assert set(shown.split("\n\n")) <= set(draft.split("\n\n"))
