"""What docs/hosting.md gives is run as written, with only its ports, names and paths replaced."""

import grp
import io
import json
import os
import re
import socket
import ssl
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import httpx
import psutil
import pytest
from PIL import Image
from playwright.sync_api import expect, sync_playwright

from tests import small
from tests.processes import PATIENCE, eventually, free_port, run_here
from tests.server.serving import messages_in, served
from tests.stores import load

PAGE = (Path(__file__).parents[2] / "docs/hosting.md").read_text()
NAME = "weather.example.org"
LOGIN = "forecaster", "a-long-password"
IS_ROOT = os.geteuid() == 0
SHARD = "stores/radar_1km.zarr/precipitation_rate/c.0.0.0"
# This stands in for Debian's nginx.conf. It compresses all it can, as some sites do.
MAIN_CONFIGURATION = """
{user}
daemon off;
pid {folder}/nginx.pid;
events {{}}
http {{
    access_log off;
    client_body_temp_path {folder}/body;
    proxy_temp_path {folder}/proxy;
    fastcgi_temp_path {folder}/fastcgi;
    scgi_temp_path {folder}/scgi;
    uwsgi_temp_path {folder}/uwsgi;
    gzip on;
    gzip_types *;
    include {folder}/weather.conf;
}}
"""


def block(language, holding=""):
    """Return the page's one block of code in this language that holds the text."""
    (found,) = [code for code in re.findall(rf"(?s)```{language}\n(.*?)```", PAGE) if holding in code]
    return found


def replaced(text, replacements):
    for old, new in replacements.items():
        assert old in text
        text = text.replace(old, str(new))
    return text


def make_certificate_and_login(folder):
    subprocess.run(
        [
            *("openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"),
            *("-subj", "/CN=localhost", "-addext", "subjectAltName=DNS:localhost"),
            *("-keyout", folder / "privkey.pem", "-out", folder / "fullchain.pem"),
        ],
        check=True,
        capture_output=True,
    )
    group = "www-data" if IS_ROOT else grp.getgrgid(os.getgid()).gr_name
    commands = replaced(block("sh", "htpasswd"), {"/etc/nginx": folder, "www-data": group})
    # Without a terminal, openssl takes the password and its repetition from its input.
    typed = f"{LOGIN[1]}\n" * 2
    subprocess.run(["sh", "-ec", commands], input=typed, text=True, check=True, start_new_session=True)


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def nginx_before(server, changes=None):
    with tempfile.TemporaryDirectory() as name:  # nginx's workers could not enter pytest's folders.
        folder, port = Path(name), free_port()
        folder.chmod(0o755)
        make_certificate_and_login(folder)
        replacements = {
            "listen 443": f"listen 127.0.0.1:{port}",
            "127.0.0.1:8750": httpx.URL(server.url).netloc.decode(),
            "/etc/ssl/weather": folder,
            "/etc/nginx": folder,
        }
        (folder / "weather.conf").write_text(replaced(block("nginx"), replacements | (changes or {})))
        user = "user www-data;" if IS_ROOT else ""
        (folder / "nginx.conf").write_text(MAIN_CONFIGURATION.format(user=user, folder=folder))
        command = ["nginx", "-c", folder / "nginx.conf", "-e", folder / "error.log"]
        subprocess.run([*command, "-t"], check=True)
        url, certificate = f"https://localhost:{port}/weather/", folder / "fullchain.pem"
        trust = ssl.create_default_context(cafile=certificate)
        with (
            subprocess.Popen(command) as process,
            httpx.Client(base_url=url, auth=LOGIN, verify=trust, timeout=PATIENCE, trust_env=False) as client,
        ):
            try:
                eventually(lambda: is_listening(port), (folder / "error.log").read_text)
                yield SimpleNamespace(url=url, port=port, certificate=certificate, client=client)
            finally:
                process.terminate()


class Radar:
    """The tests share one store, to which they add frames."""

    def __init__(self, folder):
        self.stores, self.frames = folder / "stores", 0
        self._folder = folder
        (folder / "settings.toml").write_text(small.SETTINGS)
        self.add_frame()

    def add_frame(self):
        """Store the next frame, and return its time."""
        load(small.frame(self._folder, self.frames), self.stores, self._folder / "settings.toml")
        self.frames += 1
        return self.newest()

    def newest(self):
        return f"{small.frame_time(self.frames - 1):%Y-%m-%dT%H:%M:%SZ}"


@pytest.fixture(scope="module")
def radar(tmp_path_factory):
    return Radar(tmp_path_factory.mktemp("radar"))


@pytest.fixture(scope="module")
def server(radar):
    with served(radar.stores) as server:
        yield server


@pytest.fixture(autouse=True)
def _outside_programs(tool):
    tool("nginx")
    tool("openssl")


@pytest.fixture
def site(server):
    with nginx_before(server) as site:
        yield site


def next_event(messages):
    """Return the next message that is not a heartbeat."""
    return next(message for message in messages if "event" not in message)


def test_the_login_the_redirects_and_the_validators(site, server, radar):
    client = site.client
    for path in ("", "api/stores", "api/events", "tiles/radar_1km/4/14/6.png", SHARD):
        assert client.get(path, auth=None).status_code == 401
        assert client.get(path, auth=(LOGIN[0], "wrong")).status_code == 401

    assert client.get(site.url.rstrip("/") + "?lang=ja").next_request.url == f"{site.url}?lang=ja"
    assert client.get("stores/radar_1km.zarr").next_request.url == f"{site.url}stores/radar_1km.zarr/"

    tile = client.get("tiles/radar_1km/4/14/6.png")
    assert Image.open(io.BytesIO(tile.content)).size == (256, 256)
    for path in ("tiles/radar_1km/4/14/6.png", "stores/radar_1km.zarr/zarr.json", SHARD):
        direct, proxied = server.get(path), client.get(path)
        assert proxied.content == direct.content
        assert proxied.headers["ETag"] == direct.headers["ETag"]
        assert client.get(path, headers={"If-None-Match": direct.headers["ETag"]}).status_code == 304

    tail = client.get(SHARD, headers={"Range": "bytes=-16", "If-Range": direct.headers["ETag"]})
    assert tail.status_code == 206
    assert tail.content == (radar.stores / SHARD.removeprefix("stores/")).read_bytes()[-16:]


def test_nginx_keeps_its_connection_to_the_server(site, server):
    def clients():
        return {one.raddr for one in psutil.Process(server.process.pid).net_connections() if one.raddr}

    def is_kept_for_the_next_request():
        site.client.get("api/stores").raise_for_status()
        before = clients()
        site.client.get("api/stores").raise_for_status()
        return len(before) == 1 and clients() == before

    eventually(is_kept_for_the_next_request)  # On a busy machine, it may have timed out between the two.


def test_events_are_not_held_back_and_resume(site, radar):
    # If nginx buffered the stream, it would take minutes of heartbeats to fill, and reading would time out.
    with site.client.stream("GET", "api/events?since=now") as answer:
        messages = messages_in(answer.iter_lines())
        assert next(messages)["event"] == "heartbeat"
        first = radar.add_frame()
        last_seen = next_event(messages)
    assert last_seen["data"]["time"] == first
    missed = radar.add_frame()
    with site.client.stream(
        "GET", "api/events?since=now", headers={"Last-Event-ID": last_seen["id"]}
    ) as answer:
        assert next_event(messages_in(answer.iter_lines()))["data"]["time"] == missed


def test_the_programs(site, radar, tmp_path, tool):
    tool("curl")
    netrc = tmp_path / ".netrc"
    netrc.write_text(replaced(block("text"), {NAME: "localhost", "PASSWORD": LOGIN[1]}))
    netrc.chmod(0o600)
    path = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
    options = {"env": {"HOME": tmp_path, "PATH": path, "SSL_CERT_FILE": site.certificate}, "text": True}
    here = {NAME: f"localhost:{site.port}"}
    point, download, follow = replaced(block("sh", "curl"), here).splitlines()

    table = run_here("point", radar.stores / "radar_1km.zarr", "--lat=36", "--lon=140").stdout
    assert subprocess.check_output(point, shell=True, **options) == table
    assert subprocess.check_output(download, shell=True, **options) == table
    with subprocess.Popen(f"exec {follow}", shell=True, stdout=subprocess.PIPE, **options) as curl:
        first_line = curl.stdout.readline()
        curl.terminate()
    assert first_line == "event: heartbeat\n"

    program = replaced(block("python"), here) + "print(rain.tolist())"
    rain = json.loads(subprocess.check_output([sys.executable, "-c", program], **options))
    assert rain == [small.frame_values(step)[4, 5] for step in range(radar.frames)]


def test_the_viewer_is_drawn_and_follows_over_http2(site, radar, tool):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=tool("chromium"))
        login = {"username": LOGIN[0], "password": LOGIN[1]}
        page = browser.new_page(http_credentials=login, ignore_https_errors=True)
        asked = []
        page.on("request", lambda request: asked.append(request.url))
        page.goto(site.url.rstrip("/"))
        shown = expect(page.locator("#map"))
        shown.to_have_attribute("data-shown-time", radar.newest(), timeout=1000 * PATIENCE)
        shown.to_have_attribute("data-shown-time", radar.add_frame(), timeout=1000 * PATIENCE)
        assert page.evaluate("performance.getEntriesByType('navigation')[0].nextHopProtocol") == "h2"
        browser.close()
    assert any("/weather/tiles/" in url for url in asked)
    assert [url for url in asked if url.startswith("http") and not url.startswith(site.url.rstrip("/"))] == []


def test_passing_the_name_on_needs_the_setting(radar, server, config):
    passing_on = {"Host localhost": re.search(r"pass `(Host .*?)` instead", PAGE)[1]}
    with nginx_before(server, passing_on) as site:
        assert "add it to `hosts`" in site.client.get("api/stores", headers={"Host": NAME}).text
    settings = config("[serve]\n" + re.search(r"`(hosts = .*?)`", PAGE)[1])
    with served(radar.stores, "--config", settings) as knowing, nginx_before(knowing, passing_on) as site:
        assert site.client.get("api/stores", headers={"Host": NAME}).status_code == 200
