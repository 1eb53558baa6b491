"""Every pixel of a tile has the colour that the legend gives to the store's value there."""

import shutil
from datetime import timedelta
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jma_ingest.output.tiles.scales import even_scale, range_around
from jma_ingest.synthetic import generate
from jma_ingest.synthetic.grib2 import Surface
from tests import small
from tests.deliveries import MEPS, MOSAIC, RADAR_TAR, RUN, TEMPERATURE, deliver, flat, stamp
from tests.processes import call, eventually
from tests.server.serving import served
from tests.server.tiles import check_tile, colours_of, path_of, tile_at
from tests.stores import load, open_store

JAPAN = tile_at(5, 37, 139)
ENSEMBLE = "epsg_japan_surface"
CLEAR, MISSING = "#ffffff00", "#80808073"
LANDSLIDE_RISK = "jma/Z__C_RJTD_20180706095000_MET_INF_Jdosha_Ggis1km_ANAL_grib2.bin"


def at(step):
    return small.frame_time(step).isoformat()


def test_by_default_a_tile_has_the_newest_rain_in_jmas_colours(server, installation):
    rates = open_store(installation.stores, "radar_1km").precipitation_rate
    assert check_tile(server, "radar_1km", JAPAN, rates[-1]) == {
        MISSING,
        "#faf500ff",
        "#ff9900ff",
        "#ff2800ff",
    }
    assert {CLEAR, MISSING} < check_tile(server, "radar_1km", tile_at(4, 40, 134.9), rates[0], time=at(0))
    legend = server.json("api/legend", store="radar_1km")
    assert [shade["low"] for shade in legend["classes"]] == [0, 0, 1, 5, 10, 20, 30, 50, 80]
    assert (legend["units"], legend["time"]) == ("mm/h", "2024-01-10T15:50:00Z")


def test_a_total_has_the_bounds_of_its_period_and_a_gap_is_no_data(server, installation):
    rates = open_store(installation.stores, "radar_1km").precipitation_rate.astype(float)
    assert len(check_tile(server, "radar_1km", JAPAN, rates[-12:].sum("time") / 6, sum="2h")) > 3
    legend = server.json("api/legend", store="radar_1km", sum="3h")
    assert [shade["low"] for shade in legend["classes"]][2:] == [5, 20, 40, 60, 80, 100, 150]
    assert legend["period_seconds"] == 3 * 3600
    assert "gaps in the data" in legend["warnings"][0]
    assert "allow_missing=5%25" in legend["warnings"][0]
    assert set(colours_of(server.get(path_of("radar_1km", JAPAN), sum="3h")).ravel()) == {MISSING}
    check_tile(server, "radar_1km", JAPAN, rates[-18:].sum("time") / 6, sum="3h", allow_missing="10%")


def test_a_tile_off_the_grid_is_no_data(server):
    assert set(colours_of(server.get(path_of("radar_1km", tile_at(5, 50, 0)))).ravel()) == {MISSING}


def test_an_ensemble_gives_its_mean_a_member_the_spread_or_a_chance(server, installation):
    run = open_store(installation.stores, ENSEMBLE).sel(init_time=stamp(RUN), lead_time=timedelta(hours=6))
    heat = run.temperature_2m.astype(float)
    query = {"run": RUN.isoformat(), "lead": "6h", "var": "temperature_2m"}
    assert len(check_tile(server, ENSEMBLE, JAPAN, heat.mean("member"), highest=False, **query)) > 1
    span = {"range": "5005900,5006300"}
    lowest = check_tile(
        server, ENSEMBLE, JAPAN, heat.sel(member=-2), highest=False, member=-2, **query, **span
    )
    highest = check_tile(
        server, ENSEMBLE, JAPAN, heat.sel(member=2), highest=False, member=2, **query, **span
    )
    assert lowest & highest == {MISSING}
    check_tile(server, ENSEMBLE, JAPAN, heat.std("member"), highest=False, spread=True, **query)
    chance = 100 * (heat > 5006020).mean("member")
    assert len(check_tile(server, ENSEMBLE, JAPAN, chance, above=5006020, **query)) == 3


@pytest.mark.parametrize(
    ("query", "reason"),
    [
        ({"start": at(0)}, "a map shows one time, and the query has 24; give time"),
        ({"run": "all"}, "cannot go with run=all"),
        ({"sum": ["1h", "2h"]}, "at most one sum"),
        ({"time": "2001-01-01"}, "no such time"),
        ({"range": "5,1"}, "range: give the low end"),
        ({"range": "nan,inf"}, "range: give the low end"),
        ({"spread": True}, "spread needs an ensemble"),
    ],
)
def test_a_query_that_is_no_map_is_refused(server, query, reason):
    assert reason in server.refusal(path_of("radar_1km", JAPAN), 400, **query)


@pytest.mark.parametrize("tile", [(2, 4, 0), (2, 0, -1), (-1, 0, 0), (10**9, 0, 0)])
def test_a_tile_that_does_not_exist_is_not_found(server, tile):
    assert "no such tile" in server.refusal(path_of("radar_1km", tile), 404)


@pytest.mark.parametrize("version", [1, 2])
def test_no_cache_hides_a_correction_and_a_new_frame_spoils_no_cache(stores, inbox, small_config, version):
    shutil.copytree(Path(__file__).parents[1] / "store" / f"version{version}", stores)
    path = path_of("radar_1km", JAPAN)
    queries = [{"time": at(2)}, {"time": at(2), "sum": "30min", "allow_missing": "50%"}]
    with served(stores) as server:

        def statuses(answers):
            tags = ({"If-None-Match": answer.headers["etag"]} for answer in answers)
            return [
                server.get(path, headers=tag, **q).status_code for tag, q in zip(tags, queries, strict=True)
            ]

        before = [server.get(path, **query) for query in queries]
        assert before[0].headers["cache-control"] == "no-cache"
        newest = server.get(path).content
        load(small.frame(inbox, 30), stores, small_config)
        assert statuses(before) == [304, 304]
        assert server.get(path).content != newest

        load(small.frame(inbox / "first", 0, values=small.frame_values(120)), stores, small_config)
        assert statuses(before) == [304, 200]
        load(small.frame(inbox / "second", 2, values=small.frame_values(40)), stores, small_config)
        assert statuses(before) == [200, 200]
        rates = open_store(stores, "radar_1km").precipitation_rate
        check_tile(server, "radar_1km", JAPAN, rates[2], **queries[0])
        check_tile(server, "radar_1km", JAPAN, rates[:3].astype(float).sum("time") / 6, **queries[1])

        call("prune", "radar_1km", "--stores", stores, "--config", small_config, "--older-than", "1d")
        assert server.get(path, **queries[0]).status_code == 400


def test_now_moves_on_between_requests(stores, inbox, small_config):
    load([small.frame(inbox, small.NOW - age) for age in range(3)], stores, small_config)
    query = {"store": "radar_1km", "peak": "all", "end": "now", "allow_missing": 1}
    with served(stores) as server:
        first = server.json("api/legend", **query)["time"]
        eventually(lambda: server.json("api/legend", **query)["time"] > first)


def test_a_value_below_the_range_has_a_colour_unless_it_is_an_amount_of_zero(stores, inbox):
    wind = flat(-24, (0, 2, 2), surface=Surface.height(10))
    load(deliver(inbox, [wind, flat(0, (0, 2, 3), surface=Surface.height(10))]), stores)
    field = open_store(stores, "epsg_japan_surface").wind_u_10m.sel(member=0)[0, 0]
    with served(stores) as server:
        query = {"highest": False, "range": "0,20", "var": "wind_u_10m"}
        assert CLEAR not in check_tile(server, ENSEMBLE, JAPAN, field, **query)
        assert check_tile(server, ENSEMBLE, JAPAN, 0 * field, spread=True, **query) <= {CLEAR, MISSING}


def test_a_global_grid_wraps_round_both_seams(stores, inbox):
    load(generate("epsg_global", RUN, inbox, leads=[timedelta(0)], members=[0], codes=[TEMPERATURE]), stores)
    field = open_store(stores, "epsg_global").temperature.sel(member=0, level=850)[0, 0]
    with served(stores) as server:
        for tile in [(0, 0, 0), (3, 3, 2), (3, 4, 2), (6, 0, 30), (6, 63, 30), (9, 255, 170)]:
            query = {"var": "temperature", "level": 850, "member": 0}
            assert MISSING not in check_tile(server, "epsg_global", tile, field, highest=False, **query)


@pytest.mark.integration
def test_real_files_at_every_zoom(stores, samples):
    load([samples / name for name in (RADAR_TAR, MOSAIC, MEPS, LANDSLIDE_RISK)], stores)
    with served(stores) as server:
        for store, zooms in (("radar_1km", (0, 3, 5, 7, 9, 14)), ("radar_250m", (4, 6, 11))):
            rates = open_store(stores, store).precipitation_rate.dropna("time", how="all")[-1].load()
            wettest = rates.isel(rates.argmax(...))
            for zoom in zooms:
                tile = tile_at(zoom, wettest.latitude.item(), wettest.longitude.item())
                assert "#b40068ff" in check_tile(server, store, tile, rates)

        rates = open_store(stores, "radar_1km").precipitation_rate.dropna("time", how="all")[-1]
        for zoom in (2, 5, 8):  # These totals go through the kernels.
            check_tile(
                server, "radar_1km", tile_at(zoom, 44, 140.5), rates.astype(float) * (1 / 6), sum="10min"
            )

        (risk,) = open_store(stores, "landslide_risk").landslide_risk.dropna("time", how="all")
        assert len(check_tile(server, "landslide_risk", tile_at(6, 34, 132.5), risk)) >= 6

        ensemble = (
            open_store(stores, "meps_pressure").sel(level=850, member=0).isel(init_time=-1, lead_time=0)
        )
        query = {"highest": False, "level": 850, "member": 0}
        celsius = (ensemble.temperature.astype(float) - 273.15).round(4)
        tile = tile_at(4, 35, 130)
        assert (
            len(
                check_tile(
                    server, "meps_pressure", tile, celsius, var="temperature", units="familiar", **query
                )
            )
            > 6
        )
        bearing = np.degrees(np.arctan2(-ensemble.wind_u.astype(float), -ensemble.wind_v)).round(4) % 360
        assert len(check_tile(server, "meps_pressure", tile, bearing, var="wind_direction", **query)) == 9


@given(st.lists(st.floats(-1e6, 1e6, width=32, allow_subnormal=False), max_size=5), st.booleans())
def test_a_fitted_scale_has_a_few_distinct_colours_and_a_place_for_each_value(numbers, is_amount):
    values = np.array(numbers, np.float32)
    scale = even_scale(range_around(values), is_amount=is_amount)
    assert 5 <= len(set(scale.colours)) == len(scale.colours) <= 18
    for value, number in zip(values, scale.classify(values), strict=True):
        shade = scale.shades[number]
        assert shade.low is None or np.float32(shade.low) <= value
        assert shade.high is None or value < np.float32(shade.high) or value == shade.low == shade.high
