"""The map has the colours of the store's values, for every choice of data."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from playwright.sync_api import expect

from tests import small
from tests.deliveries import RADAR_TAR, RUN, stamp
from tests.server.serving import served
from tests.stores import load, open_store
from tests.viewer import weather
from tests.viewer.browser import iso
from tests.viewer.weather import CAMERA, CELLS, DRY, ENSEMBLE, MISSING, NEWEST, at_cells, rain_colour


def assert_colours_follow_legend(viewer, field):
    viewer.wait_until_shown()
    expected = viewer.legend_colours(at_cells(field))
    assert len(set(expected)) > 2
    assert viewer.colours_at(CELLS) == expected


def test_the_page_opens_on_the_newest_radar_and_asks_no_other_host(viewer, site):
    viewer.open(site.url, map=CAMERA)
    assert viewer.wait_until_shown() == iso(NEWEST)
    assert viewer.colours_at(CELLS) == list(map(rain_colour, at_cells(weather.radar_at(site.stores, NEWEST))))
    assert viewer.legend_colours([0.5, 1, 5, 10, 20, 30, 50, 80]) == weather.JMA_COLOURS
    expect(viewer["#legend h2"]).to_have_text("Precipitation rate mm/h")
    expect(viewer["#legend-keys li"]).to_have_text(["No rain", "No data"])
    assert [url for url in viewer.requests if not url.startswith(site.url)] == []
    assert viewer.errors == []


def test_real_radar_has_jmas_colours_and_tells_no_data_from_no_rain(viewer, samples, stores):
    load([samples / RADAR_TAR], stores)
    time = datetime(2022, 8, 8, tzinfo=UTC)
    rain = weather.radar_at(stores, time).load()
    with served(stores) as server:
        # The first view has a storm off Hokkaido, and the second the edge of the radars' reach.
        seen = set()
        for latitude, longitude in (43.3, 140.6), (43.3, 137.5):
            viewer.open(server.url, map=f"{latitude},{longitude},10").wait_until_shown(time)
            near = rain.sel(
                latitude=slice(latitude + 0.3, latitude - 0.3),
                longitude=slice(longitude - 0.6, longitude + 0.6),
            )
            cells = [(north, east) for north in near.latitude.values for east in near.longitude.values]
            expected = list(map(rain_colour, near.values.ravel()))
            assert viewer.colours_at(cells) == expected
            seen |= set(expected)
    assert seen >= {DRY, MISSING, *weather.JMA_COLOURS[:-1]}


def test_the_map_pans_and_zooms_and_has_coastlines(viewer, site):
    def camera():
        return [float(part) for part in viewer.view()["map"].split(",")]

    viewer.open(site.url, map=CAMERA, areas="off").wait_until_shown()
    # Sado is an island, so a line from its middle to the open sea crosses a coast.
    (west, row), (east, _) = viewer.positions_of([(38.1, 137.6), (38.1, 138.4)])
    overlaid = viewer.screenshot(hide=".leaflet-overlay-pane")[row, west:east].astype(int).sum(axis=1)
    viewer.wait_until(lambda: (overlaid - viewer.screenshot()[row, west:east].sum(axis=1)).max() > 100)

    viewer["#zoom-in"].click()
    viewer.page.mouse.move(800, 400)
    viewer.page.mouse.down()
    viewer.page.mouse.move(709, 400, steps=3)
    viewer.page.mouse.up()
    viewer.wait_until(lambda: camera() == pytest.approx([37.5, 139.5, 7], abs=0.02))
    viewer.wait_until_shown()
    cells = [cell for cell in CELLS if cell[0] in (37, 38)]
    values = at_cells(weather.radar_at(site.stores, NEWEST), cells)
    assert viewer.colours_at(cells) == list(map(rain_colour, values))


def test_a_store_a_variable_and_a_level_can_be_chosen(viewer, site):
    viewer.open(site.url, map=CAMERA).wait_until_shown()
    expect(viewer["#level"]).to_be_hidden()
    viewer["#store"].select_option(weather.MODEL)
    celsius = open_store(site.stores, weather.MODEL).temperature.isel(init_time=0, lead_time=0) - 273.15
    assert_colours_follow_legend(viewer, celsius.sel(level=850))
    viewer["#level"].select_option("500")
    assert_colours_follow_legend(viewer, celsius.sel(level=500))
    expect(viewer["#legend h2"]).to_have_text("Temperature 500 hPa °C")
    viewer["#variable"].select_option("wind_speed")
    expect(viewer["#legend h2"]).to_have_text("Wind speed 500 hPa m/s")
    assert set(viewer.colours_at(CELLS)) == set(viewer.legend_colours([3]))


def test_an_ensemble_shows_its_mean_a_member_its_spread_or_a_chance(viewer, site):
    time = RUN + timedelta(hours=6)
    viewer.open(site.url, store=ENSEMBLE, var="temperature_2m", run=iso(RUN), time=iso(time), map=CAMERA)
    celsius = weather.celsius_at(site.stores, RUN, 6)
    assert_colours_follow_legend(viewer, celsius.mean("member"))

    viewer["#statistic"].select_option("member")
    viewer["#member"].select_option("-2")
    assert_colours_follow_legend(viewer, celsius.sel(member=-2))
    expect(viewer["#legend h2"]).to_contain_text("Member -2")

    viewer["#statistic"].select_option("spread")
    assert_colours_follow_legend(viewer, celsius.std("member"))

    viewer["#statistic"].select_option("above")
    viewer["#threshold"].fill("12")
    viewer["#threshold"].press("Enter")
    expect(viewer["#legend h2"]).to_contain_text("Chance of more than 12 °C %")
    chances = at_cells(100 * (celsius > 12).sum("member") / 5)
    colours = viewer.legend_colours(chances)
    assert 0 in chances
    assert viewer.colours_at(CELLS) == [
        one if chance else DRY for one, chance in zip(colours, chances, strict=True)
    ]


@pytest.mark.parametrize("hours", [1, 3, 24])
def test_rain_is_added_up_over_the_last_hours(viewer, site, hours):
    viewer.open(site.url, map=CAMERA, place="36,140").wait_until_shown()
    viewer["#total"].select_option(f"{hours} h")
    expect(viewer["#legend h2"]).to_have_text(f"Precipitation over {hours} h mm")
    rates = open_store(site.stores, weather.RADAR).precipitation_rate.sel(time=slice(None, stamp(NEWEST)))
    total = rates[-6 * hours :].astype(float).sum("time") / 6
    expect(viewer.figure()).to_have_text(weather.in_figures(*at_cells(total, [weather.TOKYO]), "mm"))
    viewer.wait_until_shown()
    assert viewer.colours_at(CELLS) == viewer.legend_colours(np.float32(at_cells(total)))


def test_only_totals_that_the_store_can_make_are_offered(viewer, site):
    viewer.open(site.url, store=ENSEMBLE, run=iso(RUN), sum="1h").wait_until_shown()
    expect(viewer["#total option"]).to_have_text(["None", "3 h", "24 h"])
    expect(viewer["#total"]).to_have_value("")
    viewer["#total"].select_option("24 h")
    viewer.wait_until_shown(RUN + timedelta(hours=24))
    viewer["#variable"].select_option("temperature_2m")
    expect(viewer["#total"]).to_be_hidden()


def test_a_total_that_a_gap_left_empty_says_so(viewer, site):
    time = small.frame_time(weather.LOST_STEP + 2)
    viewer.open(site.url, map=CAMERA, sum="1h", time=iso(time), lang="ja").wait_until_shown(time)
    assert set(viewer.colours_at(CELLS)) == {MISSING}
    expect(viewer.notice("warning")).to_contain_text("積算期間に欠測があります")
    expect(viewer.notice("warning").locator("[lang=en]")).to_contain_text("gaps")


def test_a_refused_tile_does_not_look_dry_and_gives_the_reason(viewer, site):
    viewer.page.route("**/tiles/**", lambda route: route.fulfill(status=422, json={"error": "too <b>costly"}))
    viewer.open(site.url, map=CAMERA)
    expect(viewer.notice("problem")).to_have_text("The map could not be drawn: too <b>costly")
    assert not {DRY, MISSING, *weather.JMA_COLOURS} & set(viewer.colours_at(CELLS))
    assert viewer["#map"].get_attribute("data-shown-time") is None


def test_a_busy_server_is_asked_again_with_at_most_four_tiles_at_once(viewer, site):
    held = []
    viewer.page.route("**/tiles/**", lambda route: held.append(route))
    viewer.open(site.url, map="37.5,138.5,8")
    viewer.wait_until(lambda: len(held) >= 4)
    expect(viewer["#slider"]).to_be_enabled()
    assert len(held) == 4
    assert viewer["#map"].get_attribute("data-shown-time") is None

    viewer.page.route("**/tiles/**", lambda route: route.continue_())
    for route in held:
        route.fulfill(status=503, headers={"Retry-After": "1"}, json={"error": "busy"})
    viewer.wait_until_shown(NEWEST)
    assert viewer.requests.count(held[0].request.url) == 2
