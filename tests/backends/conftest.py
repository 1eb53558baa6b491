import shutil
from contextlib import closing

import pytest

from tests.backends.buckets import documented_policies, new_location
from tests.backends.proxy import Proxy
from tests.servers import s3_server, seaweedfs_server


@pytest.fixture(scope="session")
def moto():
    with s3_server() as running:
        yield running


@pytest.fixture(scope="session")
def seaweedfs():
    if not shutil.which("weed"):
        pytest.skip("SeaweedFS (weed) is not installed")
    with seaweedfs_server(documented_policies()) as running:
        yield running


@pytest.fixture
def server(request):
    """Give a test moto, unless the test is marked `on_both_servers` or `on_seaweedfs`."""
    return request.getfixturevalue(getattr(request, "param", "moto"))


@pytest.fixture
def proxy(server):
    with closing(Proxy(server)) as running:
        yield running


@pytest.fixture
def bucket(server, proxy, monkeypatch, tmp_path):
    """Give a test a location of its own on S3, which it reaches through the proxy."""
    ours = {"AWS_ENDPOINT_URL": proxy.endpoint, "XDG_STATE_HOME": str(tmp_path / "state")}
    for name, value in (server.environment | ours).items():
        monkeypatch.setenv(name, value)
    return new_location()
