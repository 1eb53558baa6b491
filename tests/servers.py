"""S3 servers and a Dask cluster, as real processes on loopback."""

import json
import os
import socket
import subprocess
import sys
import tempfile
import warnings
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace

import boto3
import xarray as xr
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError
from obstore.store import S3Store
from zarr.storage import ObjectStore

from tests.processes import eventually, free_port
from tests.stores import present_part

ACCESS_KEY = "AKIATESTKEY"
SECRET = "a-secret-that-no-log-may-show"
_SEAWEEDFS_PARTS = "master", "volume", "filer", "s3"


@contextmanager
def _program(*command, environment=None, folder=None):
    process = subprocess.Popen(
        list(map(str, command)),
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        env=os.environ | (environment or {}),
        cwd=folder,
    )
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def _process(*arguments, environment=None):
    return _program(sys.executable, "-m", *arguments, environment=environment)


@contextmanager
def s3_server():
    """Run moto, which imitates Amazon's S3 and checks no signature, with one bucket called `weather`."""
    port = free_port()
    with _process("moto.server", "-H", "127.0.0.1", "-p", port) as process:
        yield _once_it_serves(process, port)


@contextmanager
def seaweedfs_server(policies=None):
    """Run SeaweedFS, a real S3 server that checks signatures, with one bucket called `weather`.

    `policies` maps further access keys to the IAM policy of each. Every key has the same secret.
    """
    policies = policies or {}
    # Unless told otherwise, SeaweedFS listens on the machine's public address and on fixed ports.
    listeners = [f"{part}.port{kind}" for part in _SEAWEEDFS_PARTS for kind in ("", ".grpc")]
    ports = dict(zip(listeners, _free_ports(len(listeners)), strict=True))
    with tempfile.TemporaryDirectory() as folder:  # pytest's folders are too long for a socket's name
        Path(folder, "users.json").write_text(json.dumps(_seaweedfs_users(policies)))
        options = ports | {
            "ip": "127.0.0.1",
            "ip.bind": "127.0.0.1",
            "master.telemetry": "false",
            "master.telemetry.url": "",
            "dir": folder,
            "filer.localSocket": f"{folder}/filer.sock",
            "s3": "true",
            "s3.config": f"{folder}/users.json",
            "s3.iam.readOnly": "false",  # lets us create the policies
            "s3.localSocket": f"{folder}/s3.sock",
            "s3.port.iceberg": 0,  # turns that listener off
            "master.peers": "none",  # spares the wait for an election
            "master.volumeSizeLimitMB": 100,
            "volume.max": 100,  # each bucket takes seven
            "volume.minFreeSpace": "100MiB",
        }
        flags = [f"-{name}={value}" for name, value in options.items()]
        try:
            with _program("weed", "server", *flags, environment={"HOME": folder}, folder=folder) as process:
                server = _once_it_serves(process, ports["s3.port"])
                iam = _client("iam", server.environment["AWS_ENDPOINT_URL"])
                for key, policy in policies.items():
                    iam.create_policy(PolicyName=key, PolicyDocument=json.dumps(policy))
                yield server
        finally:
            for part in _SEAWEEDFS_PARTS:  # no option moves these sockets into the folder
                Path(f"/tmp/seaweedfs-{part}-grpc-{ports[f'{part}.port.grpc']}.sock").unlink(missing_ok=True)


def _free_ports(count):
    with ExitStack() as stack:
        servers = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [server.getsockname()[1] for server in servers]


def _seaweedfs_users(policies):
    def user(key, **rights):
        return {"name": key, "credentials": [{"accessKey": key, "secretKey": SECRET}], **rights}

    return {
        "identities": [
            user(ACCESS_KEY, actions=["Admin"]),
            *(user(key, policyNames=[key]) for key in policies),
        ],
    }


def _client(service, endpoint):
    session = boto3.Session(ACCESS_KEY, SECRET, region_name="us-east-1")
    config = Config(proxies={}, retries={"total_max_attempts": 1})
    return session.client(service, endpoint_url=endpoint, config=config)


def _once_it_serves(process, port):
    """Create the bucket, and describe the server. Its `client` is boto3's, with every right."""
    endpoint = f"http://127.0.0.1:{port}"
    environment = {
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_ACCESS_KEY_ID": ACCESS_KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_REGION": "us-east-1",
        "NO_PROXY": "127.0.0.1",
        "no_proxy": "127.0.0.1",
    }
    client = _client("s3", endpoint)

    def takes_an_object():
        assert process.poll() is None, "the S3 server has exited"
        with suppress(BotoCoreError, ClientError):
            client.create_bucket(Bucket="weather")
        with suppress(BotoCoreError, ClientError):
            return client.put_object(Bucket="weather", Key="ready", Body=b"ready")

    eventually(takes_an_object, interval=0.1)
    client.delete_object(Bucket="weather", Key="ready")
    # A new SeaweedFS holds up conditional writes for some seconds, which a test would take for an outage.
    client.put_object(Bucket="weather", Key="ready", Body=b"ready", IfNoneMatch="*")
    client.delete_object(Bucket="weather", Key="ready")
    return SimpleNamespace(process=process, environment=environment, client=client)


def bucket_snapshot(bucket):
    """Read the present slots of every store at a location on S3, as `snapshot` does for a folder."""

    def open_at(location):
        name, _, prefix = location.removeprefix("s3://").partition("/")
        return S3Store(name, prefix=prefix or None, client_options={"allow_http": True})

    names = [
        name[:-5]
        for name in open_at(bucket).list_with_delimiter()["common_prefixes"]
        if name.endswith(".zarr")
    ]
    with warnings.catch_warnings(action="error"):
        datasets = {
            name: xr.open_zarr(ObjectStore(open_at(f"{bucket}/{name}.zarr"), read_only=True), chunks=None)
            for name in names
        }
    return {name: present_part(dataset).load() for name, dataset in datasets.items()}


@contextmanager
def dask_cluster(folder, environment=None, workers=2):
    """Run a Dask scheduler and its workers. Only the workers get the variables in `environment`."""
    from distributed import Client

    address = f"tcp://127.0.0.1:{free_port()}"
    local = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
    with ExitStack() as stack:
        stack.enter_context(
            _process("distributed.cli.dask_scheduler", *local, "--port", address.rpartition(":")[2])
        )
        worker = (
            "distributed.cli.dask_worker",
            address,
            *local,
            "--nthreads",
            1,
            "--no-nanny",
            "--local-directory",
            folder,
        )

        def add_worker():
            return stack.enter_context(_process(*worker, environment=environment))

        started = [add_worker() for _ in range(workers)]
        client = stack.enter_context(Client(address, timeout=90, set_as_default=False))
        if workers:
            client.wait_for_workers(workers, timeout=90)
        yield SimpleNamespace(address=address, workers=started, client=client, add_worker=add_worker)
