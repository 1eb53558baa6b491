"""Pushes through real servers on loopback, slowed down and broken off."""

import asyncio
import ftplib
import socket
import subprocess
import sys
import time

import asyncssh
import pytest

from jma_ingest.synthetic import generate
from tests.deliveries import RUN
from tests.processes import eventually, free_port
from tests.stores import assert_same_chunks, load

pytestmark = pytest.mark.integration

PIECE = 16_384


def paced(content):
    for start in range(0, len(content), PIECE):
        yield content[start : start + PIECE]
        time.sleep(0.03)


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@pytest.fixture
def push_by_ftp(inbox):
    port = free_port()
    flags = "-i", "127.0.0.1", "-p", str(port), "-d", inbox, "-w", "-u", "jma", "-P", "test"
    command = [sys.executable, "-m", "pyftpdlib", *flags]
    server = subprocess.Popen(command, stderr=subprocess.DEVNULL)
    eventually(lambda: is_listening(port))

    def push(name, content, offset, complete):
        ftp = ftplib.FTP()
        ftp.connect("127.0.0.1", port)
        ftp.login("jma", "test")
        ftp.voidcmd("TYPE I")
        with ftp.transfercmd(f"STOR {name}", offset or None) as channel:
            for piece in paced(content):
                channel.sendall(piece)
        if complete:
            ftp.voidresp()
        ftp.close()

    yield push
    server.kill()
    server.wait()


@pytest.fixture
def push_by_sftp(inbox):
    host_key, client_key = (asyncssh.generate_private_key("ssh-ed25519") for _ in range(2))

    async def push(name, content, offset, complete):
        allowed = asyncssh.import_authorized_keys(client_key.export_public_key().decode())
        async with asyncssh.listen(
            "127.0.0.1",
            0,
            server_host_keys=[host_key],
            authorized_client_keys=allowed,
            sftp_factory=lambda channel: asyncssh.SFTPServer(channel, chroot=bytes(inbox)),
            config=None,
        ) as server:
            identity = {"client_keys": [client_key], "known_hosts": ([host_key.convert_to_public()], [], [])}
            connection = await asyncssh.connect(
                "127.0.0.1", server.get_port(), username="jma", agent_path=None, config=None, **identity
            )
            file = await (await connection.start_sftp_client()).open(name, "r+b" if offset else "wb")
            await file.seek(offset)
            for piece in paced(content):
                await file.write(piece)
            if complete:
                await file.close()
            connection.abort()
            await connection.wait_closed()

    return lambda *arguments: asyncio.run(push(*arguments))


@pytest.mark.parametrize("protocol", ["ftp", "sftp"])
@pytest.mark.parametrize("second_try", ["resumes", "starts over"])
def test_an_interrupted_push_is_ingested_once_and_whole(
    request, watch_here, inbox, stores, tmp_path, protocol, second_try
):
    push = request.getfixturevalue(f"push_by_{protocol}")
    (original,) = generate("radar_tar", RUN, tmp_path)
    content, daemon = original.read_bytes(), watch_here("--scan-interval", "0.2")
    push(original.name, content[: 5 * PIECE], 0, False)
    daemon.wait_for("truncated")
    assert not any(stores.glob("*.zarr"))
    offset = (inbox / original.name).stat().st_size if second_try == "resumes" else 0
    push(original.name, content[offset:], offset, True)
    daemon.wait_for("stored in")
    daemon.stop()
    assert [line["state"] for line in daemon.lines if "state" in line] == ["incomplete", "stored"]
    load(inbox / original.name, tmp_path / "direct")
    assert (inbox / original.name).read_bytes() == content
    assert_same_chunks(stores, tmp_path / "direct")
