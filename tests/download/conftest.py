import os
import tempfile
from pathlib import Path

import pytest

from jma_ingest.download import client
from tests.download.mirrors import DAY, Apache, PythonServer
from tests.processes import call


@pytest.fixture(autouse=True)
def _no_proxy_and_no_netrc(monkeypatch, tmp_path):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))


@pytest.fixture(autouse=True)
def waits(monkeypatch):
    """Keep the client from sleeping, and list the seconds that it would have slept before each request."""
    monkeypatch.setattr(client, "monotonic", lambda: 0.0)
    monkeypatch.setattr(client, "sleep", (waits := []).append)
    return waits


@pytest.fixture
def root():
    """Give the mirror a folder outside pytest's, which Apache's workers may not enter."""
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o755)
        yield Path(folder)


@pytest.fixture
def into(tmp_path):
    return tmp_path / "deliveries"


@pytest.fixture
def server(root):
    with PythonServer(root) as server:
        yield server


@pytest.fixture
def apache(root, tmp_path, tool):
    started = []

    def start(extra=""):
        started.append(Apache(tool("apache2"), root, tmp_path, extra))
        return started[-1]

    yield start
    for server in started:
        server.stop()


@pytest.fixture
def fetch(server, into, capsys):
    """Give a function that runs the command against a mirror, and returns its output and its log."""

    def run(*flags, products=("radar_1km",), span=(DAY, DAY), source=server.url, status=0):
        ends = [part for option, end in zip(("--from", "--to"), span, strict=False) for part in (option, end)]
        output = call("fetch", *products, *ends, "--into", into, "--source", source, *flags, status=status)
        return output + capsys.readouterr().err

    return run


@pytest.fixture
def fetched(into):
    """Give a function that lists the names of all fetched files, hidden ones too."""
    return lambda: sorted(path.name for path in into.rglob("*") if path.is_file())
