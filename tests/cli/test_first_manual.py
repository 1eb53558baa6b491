"""Every command, flag, setting and function of the first release does today what it did then."""

import json
import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from jma_ingest.synthetic.grib2 import Surface
from tests import small
from tests.cli.first_manual import EVERY_SETTING, SCRIPT
from tests.deliveries import deliver, flat, write

CHECKOUT = Path(__file__).parents[2]
TESTED_ELSEWHERE = {("load", "--scheduler")}


def start(folder, environment):
    for step in range(7):
        small.frame(folder / "first", step)
    small.tar(folder / "first", 7)
    small.ensemble(folder / "first", 0, [0, 3, 6])
    small.two_grids(folder / "first", 0)
    haze = flat(1, (0, 200, 1), small.GRID, surface=Surface.pressure(850))
    deliver(folder / "first", [haze], "MINE_grib2.bin")
    deliver(folder / "other", [haze], "OTHER_grib2.bin")
    small.frame(folder / "inbox", 8)
    write(small.frame(folder / "inbox", 9), b"\xff" * 99)
    write(folder / "places.csv", "地点名,緯度,経度\n甲,37,138\n".encode("cp932"))
    write(folder / "small.toml", small.SETTINGS.encode())
    write(folder / "all.toml", (EVERY_SETTING + small.SETTINGS).encode())
    path = os.pathsep.join([*filter(None, [(os.environ | environment).get("PYTHONPATH")]), str(CHECKOUT)])
    command = [sys.executable, "-m", "tests.cli.first_manual"]
    return subprocess.Popen(
        command, cwd=folder, env=os.environ | {"PYTHONPATH": path}, stdout=subprocess.PIPE
    )


def assert_kept(old, new, where=()):
    """Check that the new result equals the old one, except that its tables may have gained keys."""
    if not isinstance(old, dict):
        assert new == old, where
        return
    for key in old:
        assert key in new, (*where, key)
        assert_kept(old[key], new[key], (*where, key))


@pytest.mark.integration
def test_the_first_manual_still_holds(first_release_environment, tmp_path):
    runs = start(tmp_path / "old", first_release_environment), start(tmp_path / "new", {})
    old, new = (json.loads(run.communicate()[0]) for run in runs)
    assert "repair" in new["flags"].keys() - old["flags"].keys()  # so two releases did run
    assert_kept(old, new)

    used = {(line.split()[0], word) for line in SCRIPT for word in line.split()}
    assert {(name, flag) for name, flags in old["flags"].items() for flag in flags} - used == TESTED_ELSEWHERE
    given = tomllib.loads(EVERY_SETTING)
    tables = given, given["select"], given["products"]["mine"], given["parameters"]["0/200/1"]
    for keys, table in zip(old["keys"].values(), tables, strict=True):
        assert keys.keys() - table.keys() <= {"catalog"}  # which the `products` and `parameters` tables fill
