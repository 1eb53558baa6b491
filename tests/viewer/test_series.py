"""A place or an area gives its series, in a chart, in figures and as CSV."""

import re
from datetime import timedelta

import numpy as np
import pandas as pd
from playwright.sync_api import expect

from tests import small
from tests.deliveries import MEPS, RUN, stamp
from tests.server.serving import served
from tests.stores import load, open_store
from tests.viewer import weather
from tests.viewer.browser import iso
from tests.viewer.weather import CAMERA, ENSEMBLE, HOSTILE, NEWEST, TOKYO, at_cells, in_figures


def rate_at_tokyo(site, time):
    return in_figures(*at_cells(weather.radar_at(site.stores, time), [TOKYO]), "mm/h")


def downloaded(viewer):
    with viewer.page.expect_download() as download:
        viewer["#csv"].click()
    assert download.value.suggested_filename.endswith(".csv")
    assert download.value.path().read_bytes().startswith(b"\xef\xbb\xbf")
    return pd.read_csv(download.value.path())


def test_a_click_gives_the_last_day_at_that_place(viewer, site):
    viewer.open(site.url, map=CAMERA).wait_until_shown()
    viewer.click_at(*TOKYO)
    expect(viewer.figure()).to_have_text(rate_at_tokyo(site, NEWEST))
    rates = open_store(site.stores, weather.RADAR).precipitation_rate.sel(latitude=36, longitude=140)
    day = rates.sel(time=slice(stamp(NEWEST - timedelta(days=1)), stamp(NEWEST))).values
    heights = np.array(
        viewer["#chart .bar"].evaluate_all("bars => bars.map(bar => bar.height.baseVal.value)")
    )
    wet = day[day > 0]
    np.testing.assert_allclose(heights, np.maximum(1, wet * heights.max() / wet.max()), rtol=1e-4)

    table = downloaded(viewer)
    assert table.time.iloc[-1] == "2024-01-15T04:10:00+09:00"
    np.testing.assert_array_equal(table.precipitation_rate, day)

    viewer["#previous"].click()
    expect(viewer.figure()).to_have_text(rate_at_tokyo(site, NEWEST - timedelta(minutes=10)))
    viewer["#series-close"].click()
    expect(viewer["#series"]).to_be_hidden()


def test_pointing_at_the_chart_reads_it_and_a_gap_is_not_a_zero(viewer, site):
    before_gap = small.frame_time(weather.LOST_STEP - 1)
    viewer.open(site.url, place="36,140", time=iso(before_gap), tz="UTC")
    expect(viewer.figure()).to_have_text(rate_at_tokyo(site, before_gap))
    gap = viewer["#chart .gap"].bounding_box()
    viewer.page.mouse.move(gap["x"] + gap["width"], gap["y"] + 10)
    expect(viewer["#readout"]).to_have_text("13 Jan 13:20 UTCNo data")

    viewer["#chart"].press("ArrowRight")
    after_gap = small.frame_time(weather.LOST_STEP + 1)
    expect(viewer.figure()).to_have_text(rate_at_tokyo(site, after_gap))
    viewer["#chart"].press("Enter")
    viewer.wait_until_shown(after_gap)


def test_an_ensemble_gives_a_plume(viewer, site):
    view = {"store": ENSEMBLE, "var": "temperature_2m", "run": iso(RUN), "place": "36,140"}
    viewer.open(site.url, **view, time=iso(RUN + timedelta(hours=9)), above=27)
    members = weather.celsius_at(site.stores, RUN, 9).sel(latitude=36, longitude=140).dropna("member")
    expect(viewer.figure()).to_have_text(in_figures(members.mean(), "°C"))
    expect(viewer.figure("control")).to_have_text(in_figures(members.sel(member=0), "°C"))
    expect(viewer.figure("chance")).to_have_text(in_figures(100 * (members > 27).mean(), "%"))
    expect(viewer["#chart .member"]).to_have_count(5)
    expect(viewer["#chart .main, #chart .control, #chart .shown, #chart .threshold"]).to_have_count(4)

    viewer["#statistic"].select_option("spread")
    expect(viewer.figure("spread")).to_have_text(in_figures(members.std(), "°C"))
    viewer["#statistic"].select_option("member")
    viewer["#member"].select_option("2")
    expect(viewer.figure("chosen")).to_have_text(in_figures(members.sel(member=2), "°C"))
    row = downloaded(viewer).set_index("time").loc["2024-01-11T06:00:00+09:00"]
    np.testing.assert_allclose(row, members, atol=1e-3)


def test_directions_are_dots(viewer, site):
    viewer.open(site.url, store=weather.MODEL, var="wind_direction", place="36,140")
    expect(viewer.figure()).to_have_text("270°")
    expect(viewer["#chart .main.dots"]).to_have_count(1)


def test_a_place_can_be_typed_as_coordinates_or_a_mesh_code(viewer, site):
    def type_place(text):
        viewer["#place"].fill(text)
        viewer["#place"].press("Enter")

    viewer.open(site.url).wait_until_shown()
    type_place("53394611")
    expect(viewer["#series-title"]).to_have_text("35.679°N 139.769°E")
    expect(viewer.figure()).to_have_text(rate_at_tokyo(site, NEWEST))
    type_place("３９．１，１３６")
    value = at_cells(weather.radar_at(site.stores, NEWEST), [(39, 136)])
    expect(viewer.figure()).to_have_text(in_figures(*value, "mm/h"))

    type_place("Tokyo")
    expect(viewer["#place-problem"]).to_contain_text("That is not a place")
    type_place("10, 100")
    expect(viewer["#series-notes"]).to_contain_text("The series could not be read")
    expect(viewer["#chart .bar"]).to_have_count(0)
    expect(viewer["#csv"]).to_be_hidden()


def test_an_area_is_drawn_and_can_be_clicked_or_chosen_from_a_list(viewer, site):
    viewer.open(site.url, map=CAMERA).wait_until_shown()
    expect(viewer["#area option"]).to_have_count(3)
    ((x, y),) = viewer.positions_of([(36.5, 135)])
    edge = np.s_[y - 2 : y + 3, x]
    viewer.wait_until(
        lambda: (viewer.screenshot()[edge] != viewer.screenshot(".leaflet-overlay-pane")[edge]).any()
    )

    viewer.click_at(35.5, 135.5)
    expect(viewer["#series-title"]).to_have_text("west")
    inside = weather.radar_at(site.stores, NEWEST).sel(latitude=[36, 35], longitude=[135, 136])
    mean = inside.weighted(np.cos(np.radians(inside.latitude))).mean()
    expect(viewer.figure()).to_have_text(in_figures(mean, "mm/h"))
    viewer["#area-statistic"].select_option("max")
    expect(viewer.figure()).to_have_text(in_figures(inside.max(), "mm/h"))

    viewer["#area"].select_option(HOSTILE)
    highest = weather.radar_at(site.stores, NEWEST).sel(latitude=39, longitude=142)
    expect(viewer.figure()).to_have_text(in_figures(highest, "mm/h"))

    viewer["#draws-areas"].uncheck()
    viewer.click_at(36, 136)
    expect(viewer["#series-title"]).to_contain_text("°N")


def test_real_classes_are_named_by_their_meaning_and_one_member_is_no_ensemble(viewer, samples, stores):
    tornado, landslide = (next(samples.glob(f"jma/*{word}*")) for word in ("Pphw10", "Jdosha"))
    load([tornado, landslide, samples / MEPS], stores)
    codes = open_store(stores, "tornado_nowcast").tornado_likelihood.sel(init_time="2016-08-22T02:00")[0]
    cell = (codes == 2).argmax(...)
    place = f"{codes.latitude[cell['latitude']].item()},{codes.longitude[cell['longitude']].item()}"
    with served(stores) as server:
        viewer.open(server.url, store="tornado_nowcast", place=place, lang="ja")
        expect(viewer.figure()).to_have_text("発生確度1")
        expect(viewer["#chart .value-label"]).to_have_text(["なし", "発生確度1", "発生確度2"])
        expect(viewer["#legend-keys li"]).to_have_text(["なし", "発生確度1", "発生確度2", "データなし"])
        expect(viewer["#legend-note"]).to_be_hidden()
        expect(viewer["#csv"]).to_have_attribute("download", re.compile(r"tornado_nowcast_3\d\..*\.csv"))

        viewer.open(server.url, store="landslide_risk", map="34,133,6")
        expect(viewer.notice("classes")).to_contain_text("Do not rank them by number")
        expect(viewer["#legend-note"]).to_be_visible()

        viewer.open(server.url, store="meps_pressure", var="temperature", above=15, place="35.68,139.77")
        expect(viewer["#legend-title"]).to_contain_text("1 of 21 members")
        expect(viewer["#readout"]).to_contain_text("1 of 21 members")
        viewer["#jump"].fill("2019-01-01T00:00")
        viewer["#jump"].press("Enter")
        viewer.wait_until(lambda: viewer.view().get("run", "").startswith("2019-06-05"))
        viewer.page.goto("about:blank")  # The page would otherwise log the loss of its server.
