"""The server's unit runs its own command, as an unprivileged user and with the settings that `init` wrote.

No systemd runs here. A mount namespace of the test's own stands in for the unit's view of the file system,
and strace shows whether its filter of system calls would have been in the way.
"""

import io
import os
import re
import resource
import shlex
import subprocess
import sys
from datetime import timedelta
from pathlib import Path

import numpy as np
import psutil
import pytest
from PIL import Image

from jma_ingest.synthetic import generate
from tests.deliveries import RUN
from tests.deploy.units import commands_as_systemd_reads_them
from tests.processes import eventually, run_here
from tests.server.serving import Server

USER = 61234  # systemd takes the numbers of its dynamic users from 61184 to 65519.
CHECKOUT = Path(__file__).parents[2]


def values_of(unit, key):
    return re.findall(rf"(?m)^{key}=(.*)", unit.read_text())


def calls_in(name):
    """Return the system calls in one of systemd's sets, such as @privileged."""
    if not name.startswith("@"):
        return {name}
    listing = subprocess.check_output(["systemd-analyze", "syscall-filter", name], text=True)
    return set().union(*map(calls_in, re.findall(r"(?m)^ +(@?[\w-]+)$", listing)))


def calls_allowed_by(unit):
    allowed = set()
    for line in values_of(unit, "SystemCallFilter"):
        calls = set().union(*map(calls_in, line.removeprefix("~").split()))
        allowed = allowed - calls if line.startswith("~") else allowed | calls
    return allowed


def in_own_view(shown):
    """Return the start of a command that sees empty folders in place of /srv, /tmp and some others.

    `shown` maps paths in that view to the folders that appear there. Python and the checkout stay where they
    are. If they lie in a folder that is closed to others, that is replaced too, as if they lay under /opt.
    """
    program = {Path(path).resolve() for path in (CHECKOUT, sys.prefix, sys.base_prefix)}
    emptied = {Path("/srv"), Path("/tmp"), Path("/var/lib"), Path("/var/cache")}
    emptied |= {folder for path in program for folder in path.parents if not folder.stat().st_mode & 0o001}
    shown = sorted((shown | {path: path for path in program}).items())
    steps = [["mount", "-n", "-t", "tmpfs", "none", "/mnt"]]
    for number, (_, folder) in enumerate(shown):
        steps += [["mkdir", f"/mnt/{number}"], ["mount", "-n", "--rbind", folder, f"/mnt/{number}"]]
    for folder in sorted(emptied):
        steps += [["mkdir", "-p", folder], ["mount", "-n", "-t", "tmpfs", "-o", "mode=755", "none", folder]]
    for number, (path, _) in enumerate(shown):
        steps += [["mkdir", "-p", path], ["mount", "-n", "--move", f"/mnt/{number}", path]]
    steps += [["chmod", "1777", "/tmp"], ["mkdir", "-m", "700", "/srv/jma/inbox", "/var/lib/jma-ingest"]]
    script = "".join(f"{shlex.join(map(str, step))}\n" for step in steps)
    return ["unshare", "--mount", "--propagation=private", "sh", "-ec", f'{script}cd /\nexec "$@"', "sh"]


@pytest.fixture
def unit(tmp_path, tool):
    tool("systemd-analyze")
    run_here("init", tmp_path / "etc")
    return tmp_path / "etc/jma-ingest-serve.service"


@pytest.fixture
def usual_mask():
    """Give the stores the modes that the unit of `watch` gives them."""
    own_mask = os.umask(0o022)
    yield
    os.umask(own_mask)


def test_it_has_no_rights_and_comes_after_the_watcher(unit):
    assert values_of(unit, "DynamicUser") == ["yes"]
    assert values_of(unit, "CapabilityBoundingSet") == [""]
    assert values_of(unit, "(?:User|ReadWritePaths|StateDirectory|AmbientCapabilities)") == []
    weights = values_of(unit, "(?:CPU|IO)Weight")
    assert len(weights) == 2
    assert max(map(int, weights)) < 100
    assert values_of(unit.with_name("jma-ingest.service"), "(?:CPU|IO)Weight") == []


def test_it_serves_stores_that_it_cannot_write(unit, inbox, stores, tmp_path, tool, usual_mask):
    if subprocess.run([tool("unshare"), "--mount", "true"], capture_output=True).returncode:
        pytest.skip("no right to mount")

    def store_frame(time):
        run_here("load", *generate("radar_1km", time, inbox), "--stores", stores)

    store_frame(RUN - timedelta(days=60))
    for step in range(6):
        store_frame(RUN + timedelta(minutes=10 * step))
    cache = tmp_path / "cache"
    cache.mkdir()
    os.chown(cache, USER, USER)
    cache_in_view = Path("/var/cache", *values_of(unit, "CacheDirectory"))
    soft, hard = map(int, values_of(unit, "LimitNOFILE")[0].split(":"))
    ((program, verb, *arguments),) = commands_as_systemd_reads_them(unit)
    assert verb == "serve"
    command = [
        *in_own_view({Path("/srv/jma/stores"): stores, unit.parent: unit.parent, cache_in_view: cache}),
        *(tool("prlimit"), f"--nofile={soft}:{min(hard, resource.getrlimit(resource.RLIMIT_NOFILE)[1])}"),
        *(tool("strace"), "--daemonize", "--follow-forks", "--raw=all", f"--output={cache_in_view}/trace"),
        *(tool("setpriv"), f"--reuid={USER}", f"--regid={USER}", "--clear-groups", "--no-new-privs"),
        *("--bounding-set=-all", "--inh-caps=-all", program),
    ]
    environment = dict(value.split("=") for value in values_of(unit, "Environment"))
    server = Server(arguments, environment | {"JMA_INGEST_SERVE__LISTEN": "0", "HOME": "/"}, command)
    try:
        assert set(psutil.Process(server.process.pid).uids()) == {USER}
        assert server.json("api/status")["stores"][0]["newest"] == "2024-01-10T12:50:00Z"

        tile = server.get("tiles/radar_1km/4/14/6.png", sum="1h")
        assert tile.status_code == 200, tile.text
        assert len(np.unique(Image.open(io.BytesIO(tile.content)))) > 3
        assert list(cache.glob("*/**/*.nbc")), "no kernel was compiled into the unit's cache"

        table = server.get("api/point", store="radar_1km", lat=35.7, lon=139.75, format="csv")
        assert len(table.content) > 2**17, "the answer is too short to have waited in /tmp"
        assert table.text == run_here("point", stores / "radar_1km.zarr", "--lat=35.7", "--lon=139.75").stdout

        root = "radar_1km.zarr/zarr.json"
        assert server.get(f"stores/{root}").content == (stores / root).read_bytes()

        with server.events(since="now") as messages:
            assert next(messages)["event"] == "heartbeat"
            store_frame(RUN + timedelta(hours=1))
            event = next(message["data"] for message in messages if "event" not in message)
        assert event["time"] == "2024-01-10T13:00:00Z"
    finally:
        server.stop()
    assert re.findall("WARNING|ERROR", server.log()) == [], server.log()

    eventually(lambda: re.search(rf"(?m)^{server.process.pid} +\+\+\+ exited", (cache / "trace").read_text()))
    calls = re.findall(r"(?m)^\d+ +(\w+)\(", (cache / "trace").read_text())
    servers_calls = set(calls[calls.index("execve", 1) :])  # Those before it are setpriv's.
    assert {"setpriority", "prlimit64"} <= servers_calls
    assert servers_calls - calls_allowed_by(unit) == set()
