"""Run a manual's script under an earlier release and under this one, and compare the results."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

from jma_ingest.synthetic.grib2 import Surface
from tests import small
from tests.deliveries import deliver, flat, write

CHECKOUT = Path(__file__).parents[2]
ABSENT = "(absent)"
_SECONDS_FOR_A_SCRIPT = 900


def write_inputs(folder, settings):
    """Write the files that the first release's script needs, with `settings` in all.toml."""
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
    write(folder / "all.toml", (settings + small.SETTINGS).encode())


def run_in_both(script, inputs, release_environment, **words):
    """Run a script in two copies of the folder `inputs`, and return the old results and the new ones."""
    words |= {
        "FRAME": str(min(inputs.glob("first/*Prr10lv*")).relative_to(inputs)),
        "OTHER": str(min(inputs.glob("other/*")).relative_to(inputs)),
        "ROUTES": _routes_of(release_environment),
    }
    command = [sys.executable, "-m", script.__name__, json.dumps(words)]
    folders = [shutil.copytree(inputs, inputs.with_name(name)) for name in ("old", "new")]
    processes = [
        subprocess.Popen(command, cwd=folder, env=_with_tests(os.environ | environment))
        for folder, environment in zip(folders, (release_environment, {}), strict=True)
    ]
    try:
        assert [process.wait(_SECONDS_FOR_A_SCRIPT) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    # NaN is read as a word, since as a number it would not equal itself.
    return [json.loads((folder / "results.json").read_text(), parse_constant=str) for folder in folders]


def _with_tests(environment):
    path = os.pathsep.join([*filter(None, [environment.get("PYTHONPATH")]), str(CHECKOUT)])
    return environment | {"PYTHONPATH": path, "no_proxy": "127.0.0.1"}


def _routes_of(release_environment):
    """Return the routes that the source of a release's monitoring server names."""
    source = Path(release_environment["PYTHONPATH"].split(os.pathsep)[0])
    (server,) = source.glob("jma_ingest/*/server.py")
    return sorted(set(re.findall(r'"(/[\w.]*)"', server.read_text())))


def differences(old, new, where=()):
    """Return the old and the new value of all that differs, by its path. A table may gain keys."""
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return {} if new == old else {where: (old, new)}
    found = {}
    for key, value in old.items():
        found |= differences(value, new.get(key, ABSENT), (*where, key))
    return found


def assert_kept(old, new, allowed):
    """Check that the results differ at the allowed paths and at no others. `*` in a path stands for any key.

    An allowed path covers all that lies below it, and must be needed.
    """
    found = differences(old, new)
    assert {path: values for path, values in found.items() if not _is_below(path, allowed)} == {}
    assert [each for each in allowed if not any(_is_below(path, [each]) for path in found)] == []


def _is_below(path, patterns):
    return any(
        len(pattern) <= len(path)
        and all(part in ("*", key) for part, key in zip(pattern, path, strict=False))
        for pattern in patterns
    )


def unexpected_statuses(results):
    """Return the lines that did not end as their remarks say. Two such failures would compare equal."""
    found = {}
    for line, call in results["calls"].items():
        remark = re.search(r"#.* exits with (\d+)", line)
        if call["status"] != (int(remark[1]) if remark else 0):
            found[line] = call["status"]
    return found


def unused(results, inputs):
    """Return the release's commands, flags, keys of settings and functions that its script leaves out."""
    functions = results["interface"]["functions"].keys() - results["python"].keys()
    return _unused_flags(results) | _unused_keys(results, inputs / "all.toml") | functions


def _unused_flags(results):
    """Return the commands, and the pairs of a command and a flag, that no line has."""
    used = set()
    for line in results["calls"]:
        words = shlex.split(line, comments=True)
        command = "" if words[0].startswith("-") else words[0]
        used.add(command)
        if results["calls"][line]["status"] != 2:  # A wrong call does not get as far as using its flags.
            used |= {(command, word) for word in words}
    commands = results["interface"]["commands"]
    flags = {(command, flag) for command in commands for flag in commands[command] if flag.startswith("-")}
    return (commands.keys() | flags) - used


def _unused_keys(results, settings_file):
    given = list(_paths(tomllib.loads(settings_file.read_text(encoding="utf-8"))))
    keys = results["interface"]["settings"]
    return {key for key in keys if not any(_is_below(path, [key.split(".")]) for path in given)}


def _paths(table, where=()):
    for key, value in table.items():
        yield (*where, key)
        if isinstance(value, dict):
            yield from _paths(value, (*where, key))
