"""The page's languages, zones, address and credits, on a phone and by keyboard, and with awkward names."""

import io
import threading
from datetime import timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
from PIL import Image, ImageColor
from playwright.sync_api import expect

from tests import small
from tests.deliveries import RUN
from tests.server.serving import served
from tests.viewer import weather
from tests.viewer.browser import PHONE, iso, viewer_in
from tests.viewer.weather import CAMERA, CELLS, ENSEMBLE, HOSTILE, NEWEST

BASE_COLOUR = (0, 200, 0)


@pytest.fixture
def base_map():
    """Serve plain green tiles on loopback, and give their address."""
    Image.new("RGB", (256, 256), BASE_COLOUR).save(png := io.BytesIO(), "png")

    class Tiles(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.end_headers()
            self.wfile.write(png.getvalue())

    with ThreadingHTTPServer(("127.0.0.1", 0), Tiles) as server:
        threading.Thread(target=server.serve_forever).start()
        yield f"http://127.0.0.1:{server.server_port}/{{z}}/{{x}}/{{y}}.png"
        server.shutdown()


def test_the_language_is_the_browsers_and_the_time_is_japans_until_they_are_changed(browser, site):
    with viewer_in(browser, locale="ja-JP") as viewer:
        viewer.open(site.url).wait_until_shown()
        expect(viewer["html"]).to_have_attribute("lang", "ja")
        expect(viewer["#clock"]).to_contain_text("04:10 JST 2024年1月15日(月)")
        expect(viewer["#store option:checked"]).to_contain_text("全国合成レーダー")
        expect(viewer["#legend"]).to_contain_text("降水強度 mm/h 降水なしデータなし")
        expect(viewer["#credits"]).to_have_text("出典：気象庁海岸線：GSHHG")

        viewer.page.get_by_label("English").check()
        viewer.page.get_by_label("UTC", exact=True).check()
        expect(viewer["#clock"]).to_contain_text("19:10 UTC Sun, 14 Jan 2024")
        expect(viewer["#store option:checked"]).to_have_text("Composite radar rain rate, 1 km")
        expect(viewer["#credits"]).to_contain_text("出典：気象庁")
        viewer.wait_until(lambda: viewer.view().items() >= {("lang", "en"), ("tz", "UTC")})


def test_the_address_gives_another_browser_the_same_screen(viewer, browser, site):
    viewer.open(site.url, store=ENSEMBLE, map=CAMERA).wait_until_shown()
    viewer["#run"].select_option(iso(RUN))
    viewer["#total"].select_option("3 h")
    viewer["#statistic"].select_option("above")
    viewer["#threshold"].fill("12.5")
    viewer["#area"].select_option("west")
    viewer["#threshold"].blur()
    viewer["#slider"].fill("2")
    viewer.page.get_by_label("日本語").check()
    viewer.wait_until(lambda: viewer.view()["lang"] == "ja")
    viewer.wait_until_shown(RUN + timedelta(hours=9))
    expect(viewer.figure("chance")).to_be_visible()
    assert viewer.view()["above"] == "12.5"

    with viewer_in(browser) as other:
        other.open(viewer.page.evaluate("location.href")).wait_until_shown(RUN + timedelta(hours=9))
        for part in "#clock", "#legend", "#series":
            expect(other[part]).to_have_text(viewer[part].text_content())
        assert other.colours_at(CELLS) == viewer.colours_at(CELLS)


def test_nonsense_in_the_address_gets_the_defaults(viewer, site):
    names = "var", "level", "sum", "member", "above", "run", "lang", "tz", "stat"
    viewer.open(
        site.url,
        **dict.fromkeys(names, "constructor"),
        time="2024-02-30T00:00Z",
        map="NaN,1e999,5",
        place="91,0",
    )
    assert viewer.wait_until_shown() == iso(NEWEST)
    expect(viewer["#series"]).to_be_hidden()
    assert viewer.errors == []


def test_names_from_stores_shapes_and_the_address_stay_text(viewer, site):
    viewer.open(site.url, store="radar_echo_top", area=HOSTILE, map=CAMERA).wait_until_shown()
    expect(viewer["#store option:checked"]).to_have_text(HOSTILE)
    expect(viewer["#area option:checked"]).to_have_text(HOSTILE)
    expect(viewer["#series-title"]).to_have_text(HOSTILE)
    viewer.page.mouse.move(*viewer.positions_of([(39, 141)])[0])
    expect(viewer[".leaflet-tooltip"]).to_have_text(HOSTILE)

    viewer.open(site.url, store=HOSTILE)
    expect(viewer.notice("empty")).to_have_text(f"This server has no map of “{HOSTILE}”.")
    assert not any(url.endswith("/x") for url in viewer.requests)
    assert viewer.errors == []


def test_a_base_map_shows_through_the_data_and_is_credited(viewer, site, config, base_map):
    settings = config(f"[serve]\nbase_map = '{base_map}'\nbase_map_credit = '{HOSTILE}'")
    time = small.frame_time(600)
    with served(site.stores, "--config", settings) as server:
        viewer.open(server.url, map=CAMERA, time=iso(time)).wait_until_shown()
        expect(viewer["#credits"]).to_contain_text(HOSTILE)
        viewer.wait_until(lambda: ImageColor.getrgb(viewer.colours_at([(40, 135)])[0]) == BASE_COLOUR)
        (rate,) = weather.at_cells(weather.radar_at(site.stores, time), [weather.TOKYO])
        mixed = 0.7 * np.array(ImageColor.getrgb(weather.rain_colour(rate))) + 0.3 * np.array(BASE_COLOUR)
        np.testing.assert_allclose(ImageColor.getrgb(*viewer.colours_at([weather.TOKYO])), mixed, atol=2)
        assert viewer.errors == []


@pytest.mark.parametrize("language", ["ja", "en"])
def test_a_phone_has_room_for_the_map_and_for_fingers(browser, site, language):
    def assert_controls_fit():
        controls = viewer["button, select, a, input:not([type=checkbox])"].filter(visible=True).all()
        for box in (control.bounding_box() for control in controls):
            assert min(box["width"], box["height"]) >= 40
            assert 0 <= box["x"] <= 360 - box["width"]

    with viewer_in(browser, PHONE) as viewer:
        viewer.open(
            site.url, store=ENSEMBLE, run=iso(RUN), map="37.5,138.5,5", lang=language
        ).wait_until_shown()
        assert viewer["#map"].bounding_box()["height"] > 0.75 * 720
        viewer["#options-toggle"].tap()
        assert_controls_fit()
        viewer["#variable"].select_option("temperature_2m")
        viewer["#options-toggle"].tap()
        expect(viewer["#variable"]).to_be_hidden()

        viewer.page.touchscreen.tap(*viewer.positions_of([weather.TOKYO])[0])
        (mean,) = weather.at_cells(weather.celsius_at(site.stores, RUN, 0).mean("member"), [weather.TOKYO])
        expect(viewer.figure()).to_have_text(weather.in_figures(mean, "°C"))
        assert_controls_fit()
        assert viewer["#map"].bounding_box()["height"] > 0.5 * 720
        assert viewer.errors == []


def test_the_keyboard_reaches_every_control_and_its_shortcuts_leave_fields_alone(viewer, site):
    viewer.open(site.url, map="36,140,6").wait_until_shown()
    expect(viewer["#area"]).to_be_visible()
    keyboard = viewer.page.keyboard
    describe = """() => {
        const control = document.activeElement;
        const name = control.ariaLabel ?? control.labels?.[0]?.textContent ?? control.textContent;
        return [control.id, Boolean(name.trim()), control.matches(":focus-visible")];
    }"""
    reached = []
    while "newest" not in reached:
        keyboard.press("Tab")
        control, has_name, shows_focus = viewer.page.evaluate(describe)
        assert has_name, control
        assert shows_focus or control == "jump", control  # Its calendar button shows the focus by itself.
        reached.append(control)
        assert len(reached) < 50
    assert {"store", "variable", "total", "jump", "place", "area", "map", "play", "slider"} <= set(reached)

    viewer["#map"].focus()
    keyboard.press("Enter")
    expect(viewer["#series-title"]).to_contain_text("°N 140.0")
    keyboard.press("Escape")
    expect(viewer["#series"]).to_be_hidden()
    keyboard.type(",,,.")
    viewer.wait_until_shown(NEWEST - timedelta(minutes=20))
    keyboard.type("/n,")
    expect(viewer["#place"]).to_have_value("n,")
    expect(viewer["#mode"]).to_have_text("Pinned")
    keyboard.press("Escape")
    keyboard.press("n")
    viewer.wait_until_shown(NEWEST)
    keyboard.press("Space")
    expect(viewer["#mode"]).to_have_text("Playing")
