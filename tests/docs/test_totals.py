"""Totals of several days end on the days that the page about totals names."""

import re
from pathlib import Path

import pytest

from tests import small
from tests.processes import call
from tests.stores import load

PAGE = (Path(__file__).parents[2] / "docs/totals.md").read_text()
FRAMES_IN_A_DAY = 144


@pytest.mark.parametrize("zone", ["UTC", "JST"])
@pytest.mark.parametrize(
    ("row", "options"),
    [
        ("no `--from`", []),
        pytest.param("no `--from`", ["--from", "2024-01-09"], id="before the store starts"),
        ("`--from 2024-01-14`", ["--from", "2024-01-14"]),
    ],
)
def test_where_periods_of_three_days_end(inbox, stores, small_config, row, options, zone):
    load([small.frame(inbox, step) for step in (0, 10 * FRAMES_IN_A_DAY)], stores, small_config)
    days = re.search(rf"\| {row} \| (.*) January", PAGE)[1].split(", ")
    place = ["--lat", 38, "--lon", 137]
    table = call("point", stores / "radar_1km.zarr", *place, "--sum", "3d", "--tz", zone, *options)
    assert [line[:16] for line in table.splitlines()[1:]] == [f"2024-01-{day}T00:00" for day in days]
