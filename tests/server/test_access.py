"""The server starts and stops cleanly, answers only to its own names, and describes itself."""

import os
import re
import signal
import socket

import pytest

from jma_config.values import SettingsError
from jma_ingest.geo.typed_places import parse_place
from jma_ingest.query.options import Query
from tests.processes import run_here
from tests.server.serving import served
from tests.stores import contents

OTHER_SITE = {"Origin": "https://maps.example.org"}


@pytest.mark.parametrize(
    "host", ["localhost:1", "LOCALHOST.", "192.0.2.7:8750", "[::1]:8750", socket.gethostname()]
)
def test_its_own_names_and_any_ip_address_are_answered(server, host):
    assert server.get("api/stores", headers={"Host": host}).status_code == 200


@pytest.mark.parametrize(
    "path", ["", "api/stores", "stores/radar_1km.zarr/zarr.json", "tiles/radar_1km/0/0/0.png"]
)
def test_another_name_is_refused_and_another_origin_is_not_let_in(server, path):
    reason = server.refusal(path, 400, headers={"Host": "localhost.example.org"})
    assert "add it to `hosts` in [serve]" in reason
    answer = server.get(path, headers=OTHER_SITE)
    assert answer.status_code == 200
    assert "access-control-allow-origin" not in answer.headers


def test_the_settings_let_in_a_name_an_origin_and_a_base_map(installation, config):
    settings = config("""
        [serve]
        hosts = ["Weather.example.org"]
        origins = ["https://maps.example.org/"]
        base_map = "https://tiles.example.org/pale/{z}/{x}/{y}.png"
        base_map_credit = "地理院タイル"
    """)
    with served(installation.stores, "--config", settings) as server:
        answer = server.get("api/stores", headers=OTHER_SITE | {"Host": "weather.example.org:443"})
        assert answer.headers["access-control-allow-origin"] == OTHER_SITE["Origin"]
        assert (
            "img-src 'self' data: blob: https://tiles.example.org;"
            in answer.headers["content-security-policy"]
        )
        stranger = server.get("api/stores", headers={"Origin": "https://example.com"})
        assert "access-control-allow-origin" not in stranger.headers
        asking = {"Access-Control-Request-Method": "GET", "Access-Control-Request-Headers": "range"}
        assert server.client.options(
            "stores/radar_1km.zarr/zarr.json", headers=OTHER_SITE | asking
        ).is_success
        assert server.json("viewer/settings.json")["base_map"]["credit"] == "地理院タイル"
        assert "started without --shapes" in server.refusal("api/area", 404, store="radar_1km")


@pytest.mark.parametrize("path", ["", "viewer/leaflet/leaflet.js", "api/nothing", "api/point"])
def test_every_answer_has_the_strict_policy(server, path):
    headers = server.get(path).headers
    assert headers["content-security-policy"].startswith("default-src 'none'; script-src 'self';")
    assert not re.search(r"unsafe|\*|http", headers["content-security-policy"])
    assert headers["x-content-type-options"] == "nosniff"


@pytest.mark.parametrize(
    "path", ["viewer/..%2Fapp.py", "viewer/leaflet/..%2F__init__.py", "docs", "api/stores/"]
)
def test_nothing_else_is_served(server, path):
    assert server.refusal(path, 404)


def test_a_file_of_the_page_is_compressed_and_checked_again_each_time(server):
    first = server.get("viewer/coastlines.json")
    assert (first.headers["content-encoding"], first.headers["cache-control"]) == ("gzip", "no-cache")
    points = [point for line in first.json()["coordinates"] for point in line]
    assert min(abs(x - 140.87) + abs(y - 35.71) for x, y in points) < 0.05  # Cape Inubo
    assert (
        server.get("viewer/coastlines.json", headers={"If-None-Match": first.headers["etag"]}).status_code
        == 304
    )
    plain = server.get("viewer/coastlines.json", headers={"Accept-Encoding": "identity"})
    assert "content-encoding" not in plain.headers
    assert plain.content == first.content


def test_it_only_reads(server):
    for method in ("POST", "PUT", "DELETE"):
        assert server.client.request(method, "stores/radar_1km.zarr/zarr.json").status_code == 405


def test_openapi_lists_every_option_of_the_query(server):
    paths = server.json("openapi.json")["paths"]
    for path in ("/api/point", "/api/area", "/api/legend", "/tiles/{name}/{z}/{x}/{y}.png"):
        parameters = {parameter["name"]: parameter for parameter in paths[path]["get"]["parameters"]}
        assert parameters.keys() > Query.model_fields.keys()
        assert all(parameters[name].get("description") for name in Query.model_fields)
        assert parameters["percentile"]["schema"]["type"] == "array"
    assert "Warning" not in server.log()


def test_it_yields_to_the_daemon_writes_nothing_and_ends_well_on_ctrl_c(installation):
    before = contents(installation.stores), sorted(installation.stores.rglob("*"))
    with served(installation.stores) as server:
        assert server.get("tiles/radar_1km/5/28/12.png", sum="1h").status_code == 200
        assert os.getpriority(os.PRIO_PROCESS, server.process.pid) > os.getpriority(os.PRIO_PROCESS, 0)
        server.process.send_signal(signal.SIGINT)
        assert server.process.wait(30) == 0
    assert (contents(installation.stores), sorted(installation.stores.rglob("*"))) == before


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ('stores = "nowhere"', "no such folder of stores"),
        ('serve.shapes = "nowhere.gpkg"', "nowhere.gpkg"),
        ('serve.name = "river"', "need --shapes"),
        ('serve.hosts = ["https://a.example.org"]', "serve.hosts.0: give a name such as"),
        ('serve.origins = ["a.example.org"]', "serve.origins.0: give an origin such as"),
        (
            'serve.base_map = "https://a.example.org; script-src */{z}/{x}/{y}"',
            "serve.base_map: give an address",
        ),
        ('serve.base_map = "https://a.example.org/{s}/{z}/{x}/{y}"', "serve.base_map: give an address"),
        ("serve.port = 80", "serve.port: unknown key"),
    ],
)
def test_wrong_settings_keep_it_from_starting(installation, config, settings, reason):
    stores = () if settings.startswith("stores") else ("--stores", installation.stores)
    assert (
        reason in run_here("serve", *stores, "--listen", "0", "--config", config(settings), status=2).stderr
    )


def test_a_port_in_use_is_named(server, installation):
    address = server.url.split("/")[2]
    said = run_here("serve", "--stores", installation.stores, "--listen", address, status=2).stderr
    assert f"cannot listen on {address}: Address already in use" in said


@pytest.mark.parametrize(
    "text",
    [
        "35.68, 139.77",
        "35.68 139.77",
        "(35.68,139.77)",
        "35.68N 139.77E",
        "35.68N139.77E",
        "N35.68 E139.77",
        "３５．６８，１３９．７７",
        "北緯35度40分48秒 東経139度46分12秒",
        "北緯35.68度東経139.77度",
        "35°40'48\"N 139°46'12\"E",
        "35 40 48 139 46 12",
        "53394611",
        "5339-46-11",
    ],
)
def test_a_typed_place_is_understood(text):
    assert parse_place(text)[1:] == pytest.approx((35.68, 139.77), abs=0.002)


@pytest.mark.parametrize("text", ["", "Tokyo", "35.68", "139.77, 35.68", "35,68 139,77 1", "1 " * 100, "533"])
def test_any_other_text_is_refused(text):
    with pytest.raises(SettingsError, match="mesh code"):
        parse_place(text)
