"""Stores and a ledger as the first release wrote them. The files in version1/ must never be regenerated."""

import json
import shutil
from pathlib import Path

import numpy as np

from jma_ingest.pipeline.ledger import Ledger
from jma_ingest.synthetic import guidance_csv
from tests import small
from tests.deliveries import RUN, hours, write
from tests.processes import run
from tests.stores import assert_same, load, open_store

FROZEN = Path(__file__).with_name("version1")
SETTINGS = small.SETTINGS + '[products.eps1_guidance.select]\nvariables = ["temperature_anomaly"]\n'


def guidance(inbox, region):
    name, text = guidance_csv(RUN, region, leads=hours(24))
    return write(inbox / name, text.encode(), 1_700_000_000)


def first_deliveries(inbox):
    frames = [small.frame(inbox, step, modified=1_700_000_000) for step in (0, 2)]
    return [*frames, small.ensemble(inbox, 0, [0, 3], version=1), guidance(inbox, 1)]


def test_version_1_opens_and_takes_appends_merges_and_moves(inbox, stores, tmp_path, config):
    shutil.copytree(FROZEN, stores)
    np.testing.assert_array_equal(
        open_store(stores, "radar_1km").precipitation_rate[2], small.frame_values(2)
    )
    more = [
        small.frame(inbox, 3),
        small.frame(inbox, -9),
        small.ensemble(inbox, 0, [3, 6], [0, 2]),
        guidance(inbox, 2),
    ]
    load(more, stores, settings := config(SETTINGS))
    load(first_deliveries(inbox) + more, tmp_path / "new", settings)
    assert_same(stores, tmp_path / "new")
    run("verify", "--stores", stores, "--config", settings)
    with Ledger(stores / ".state") as ledger:
        assert [entry.state for entry in ledger.with_data()] == ["stored"] * 8


def test_new_stores_have_the_metadata_of_version_1(inbox, stores, config):
    load(first_deliveries(inbox), stores, config(SETTINGS))
    frozen, new = (
        {path.parent.name: json.loads(path.read_text()) for path in root.glob("*/zarr.json")}
        for root in (FROZEN, stores)
    )
    assert len(frozen) == 4
    assert new == frozen
