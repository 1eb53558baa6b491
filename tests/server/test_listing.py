"""/api/stores, /api/status and /api/times say what there is, and show no path of the server."""

import shutil

import pytest
import xarray as xr

from jma_ingest.synthetic import generate
from tests import small
from tests.deliveries import RUN
from tests.processes import status_report
from tests.server.conftest import FRAMES
from tests.server.serving import served
from tests.stores import load

ENSEMBLE = "epsg_japan_surface"


def iso(step):
    return f"{small.frame_time(step):%Y-%m-%dT%H:%M:%SZ}"


def by_name(server):
    return {store["name"]: store for store in server.json("api/stores")["stores"]}


def test_the_stores_are_described(server):
    stores = by_name(server)
    kinds = {name: (store["kind"], store["main_store"]) for name, store in stores.items()}
    assert kinds == {
        ENSEMBLE: ("runs", ENSEMBLE),
        f"{ENSEMBLE}_latest": ("latest", ENSEMBLE),
        "radar_1km": ("observations", "radar_1km"),
    }
    radar = stores["radar_1km"]
    assert radar["bounds"] == {"south": 34.5, "north": 40.5, "west": 134.5, "east": 142.5}
    assert (radar["first"], radar["newest"], radar["rain"]) == (iso(0), iso(23), "precipitation_rate")
    assert stores[ENSEMBLE]["members"] == [-2, -1, 0, 1, 2]
    (heat,) = (variable for variable in stores[ENSEMBLE]["variables"] if variable["name"] == "temperature_2m")
    assert (heat["units"], heat["familiar_units"], heat["on_levels"]) == ("K", "degC", False)


def test_the_status_is_that_of_the_command(server, installation):
    reported = status_report(installation.stores, "--config", installation.settings, status=1)
    served_status = server.json("api/status")
    for store in (*reported["stores"], *served_status["stores"]):
        assert store.pop("age_seconds") > 0
    assert served_status["stores"] == reported["stores"]
    assert served_status["ok"] is False


def test_the_times_are_those_that_have_data(server):
    radar = server.json("api/times", store="radar_1km")
    assert radar["times"] == [iso(step) for step in FRAMES]
    assert (radar["step_seconds"], radar["rain_periods_seconds"], radar["runs"]) == (600, [600], [])
    assert server.json("api/times", store="radar_1km", end=iso(10), count=2)["times"] == [iso(8), iso(10)]

    newest = server.json("api/times", store=ENSEMBLE)
    assert (newest["run"], newest["times"]) == (iso(72), [iso(72), iso(90), iso(108)])
    assert [run["time"] for run in newest["runs"]] == [iso(0), iso(72)]
    assert newest["runs"][-1]["state"] == "arriving"
    rain = server.json("api/times", store=ENSEMBLE, run=iso(0), var="precipitation")
    assert rain["times"] == [iso(step) for step in range(18, 145, 18)]


@pytest.mark.parametrize(
    ("query", "reason"),
    [
        ({}, "give the parameter store"),
        ({"store": "radar_1km", "run": iso(0)}, "has no runs"),
        ({"store": "radar_1km", "var": "snow"}, "no variable snow"),
        ({"store": "radar_1km", "count": 10**6}, "count: it should be less than"),
        ({"store": ENSEMBLE, "run": iso(1)}, "no run of"),
    ],
)
def test_wrong_requests_for_times(server, query, reason):
    assert reason in server.refusal("api/times", 400, **query)


def test_stores_appear_by_themselves_and_a_damaged_one_hides_no_other(stores, inbox, small_config, tmp_path):
    stores.mkdir()
    with served(stores) as server:
        assert by_name(server) == {}
        load([small.tar(inbox, 0), *generate("eps1_guidance", RUN, inbox)], stores, small_config)
        load(generate("tornado_nowcast", RUN, inbox, test=True), stores)
        xr.Dataset({"own": ("x", [1])}).to_zarr(stores / "mine.zarr", consolidated=False)
        shutil.copytree(stores / "radar_1km.zarr", stores / "私の copy.zarr")
        for layout in (stores / "radar_echo_top.zarr").glob("*/layout.json"):
            layout.write_text("{")
        (shard,) = (stores / "radar_1km.zarr/precipitation_rate").glob("c.*")
        shard.write_bytes(shard.read_bytes()[:-9])

        listed = by_name(server)
        assert listed.keys() == {
            *("eps1_guidance", "radar_1km", "radar_echo_top", "私の copy"),
            *("test/tornado_nowcast", "test/tornado_nowcast_latest"),
        }
        assert (listed["eps1_guidance"]["kind"], listed["eps1_guidance"]["bounds"]) == ("guidance", None)
        assert listed["radar_echo_top"]["error"].startswith(
            "stores/radar_echo_top.zarr/crs/layout.json: damaged"
        )
        assert server.get("tiles/test/tornado_nowcast/4/13/6.png").status_code == 200
        assert server.json("api/point", store="私の copy", mesh="5538")["rows"] == [
            ["2024-01-10T12:00:00+00:00", 28]
        ]
        assert "run `jma-ingest repair`" in server.refusal("api/point", 500, store="radar_1km", mesh="5538")
        assert "has no grid" in server.refusal("api/point", 400, store="eps1_guidance", mesh="5538")
        server.refusal("api/point", 404, store="mine", mesh="5538")

        shard.unlink()
        shard.mkdir()  # Reading it now fails with an error of the system, which names the folder.
        paths = "api/stores", "api/status", "api/point?store=radar_1km&mesh=5538", "tiles/radar_1km/0/0/0.png"
        answers = list(map(server.get, paths))
        assert [answer.status_code for answer in answers] == [200, 200, 500, 500]
        assert not any(tmp_path.name in answer.text for answer in answers)
        assert server.log().count(f"{stores}: Is a directory") in (1, 2)  # A minute may have ended.
