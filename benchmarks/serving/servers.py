"""Install and start the peers, and put the same questions to them and to our server, each in its own terms.

Each has `tile` and `day`, which return the body of an answer, and `values_in`, which parses that of `day`.
"""

import json
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import httpx

from tests.processes import PATIENCE, eventually, free_port

RAIN = "precipitation_rate"
ENVIRONMENT = Path(".bench/peers").resolve()
FLOORS = {
    "titiler.xarray": "2.4",
    "rio-tiler": "9.4",
    "xpublish": "0.5.2",
    "xpublish-tiles": "0.4.3",
    "xpublish-edr": "0.11",
    "xarray": "2026.9",
    "zarr": "3.1.6",
    "zarrs": "0.2.3",
    "uvicorn": "0.58",
    "uvloop": "0.21",
    "httptools": "0.6",
}
_PYTHON = ENVIRONMENT / "bin/python"
_LEAST_RAIN = 0.01
"""The peers' colours start at this rate, so that 0 stays clear."""


class PeerError(Exception):
    """A peer cannot be installed or started."""


def install_peers():
    """Make the peers' virtual environment unless it is there already, and return their versions as text."""
    requirements = [f"{name}>={floor}" for name, floor in FLOORS.items()]
    record = ENVIRONMENT / "requirements.json"
    if not record.exists() or json.loads(record.read_text()) != requirements:
        _output_of(sys.executable, "-m", "venv", ENVIRONMENT)
        _output_of(_PYTHON, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", *requirements)
        record.write_text(json.dumps(requirements))
    script = "import sys, importlib.metadata as m; print(*map(m.version, sys.argv[1:]))"
    versions = _output_of(_PYTHON, "-c", script, *FLOORS).split()
    return ", ".join(f"{name} {version}" for name, version in zip(FLOORS, versions, strict=True))


def _output_of(*command):
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise PeerError(_last_line(done.stderr))
    return done.stdout


def _last_line(text):
    return text.strip().rpartition("\n")[2]


@contextmanager
def started(peer, store, classes):
    """Run a peer on a store, and yield an instance of its class. `classes` are those of our legend."""
    port = free_port()
    command = _PYTHON, "-m", "benchmarks.peers.web_servers", peer.name, store, str(port)
    limits = httpx.Limits(keepalive_expiry=None)
    with (
        tempfile.NamedTemporaryFile() as log,
        subprocess.Popen(command, stdout=log, stderr=log) as process,
        httpx.Client(
            base_url=f"http://127.0.0.1:{port}/", timeout=PATIENCE, limits=limits, trust_env=False
        ) as client,
    ):
        try:
            eventually(lambda: process.poll() is not None or _is_listening(client), interval=0.2)
            if process.poll() is not None:
                raise PeerError(_last_line(Path(log.name).read_text()))
            yield peer(client, classes)
        finally:
            process.terminate()


def _is_listening(client):
    try:
        client.get("")
    except httpx.ConnectError:
        return False
    return True


def _body(client, path, parameters):
    answer = client.get(path, params=parameters)
    assert answer.status_code == 200, f"{answer.url} gave {answer.status_code}: {answer.text}"
    return answer.content


class Ours:
    name = "ours"

    def __init__(self, client):
        self._client = client

    def tile(self, tile, time, **options):
        return _body(self._client, f"tiles/radar_1km/{tile}.png", {"time": f"{time}Z"} | options)

    def day(self, latitude, longitude, times):
        span = {"start": f"{times[0]}Z", "end": f"{times[-1]}Z"}
        query = {"store": "radar_1km", "var": RAIN, "lat": latitude, "lon": longitude}
        return _body(self._client, "api/point", query | span)

    def values_in(self, body):
        return [row[-1] for row in json.loads(body)["rows"]]


class Titiler:
    name = "titiler"

    def __init__(self, client, classes):
        self._client = client
        intervals = [([one["low"] or _LEAST_RAIN, one["high"] or 1000], one["colour"]) for one in classes[1:]]
        self._style = {"variable": RAIN, "colormap": json.dumps(intervals)}

    def tile(self, tile, time):
        return _body(self._client, f"tiles/WebMercatorQuad/{tile}.png", self._style | {"sel": f"time={time}"})

    def day(self, latitude, longitude, times):
        query = {"variable": RAIN, "sel": [f"time={time}" for time in times]}
        return _body(self._client, f"point/{longitude},{latitude}", query)

    def values_in(self, body):
        return json.loads(body)["values"]


class Xpublish:
    name = "xpublish"
    _STEPS_IN_A_UNIT = 3
    """Its scale has 256 even steps. With this many for each mm/h, every class begins on one of them."""

    def __init__(self, client, classes):
        self._client = client
        stops = {}
        for one in classes[1:]:
            first = round(self._STEPS_IN_A_UNIT * one["low"])
            last = round(self._STEPS_IN_A_UNIT * one["high"]) - 1 if one["high"] else 255
            stops[first] = stops[last] = one["colour"]
        self._style = {
            "variables": RAIN,
            "width": 256,
            "height": 256,
            "f": "image/png",
            "style": "raster/custom",
            "colormap": json.dumps(stops),
            "colorscalerange": f"{_LEAST_RAIN},{256 / self._STEPS_IN_A_UNIT}",
            "belowmincolor": "transparent",
        }

    def tile(self, tile, time):
        path = f"tiles/WebMercatorQuad/{tile.zoom}/{tile.y}/{tile.x}"
        return _body(self._client, path, self._style | {"time": time})

    def day(self, latitude, longitude, times):
        query = {"coords": f"POINT({longitude} {latitude})", "datetime": f"{times[0]}/{times[-1]}"}
        return _body(self._client, "edr/position", query | {"parameter-name": RAIN})

    def values_in(self, body):
        return json.loads(body)["ranges"][RAIN]["values"]
