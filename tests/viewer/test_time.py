"""The slider, the loop, the runs, and the difference between following the newest and being pinned."""

from datetime import timedelta

from playwright.sync_api import expect

from tests import small
from tests.deliveries import RUN
from tests.viewer import weather
from tests.viewer.browser import iso
from tests.viewer.weather import CAMERA, CELLS, ENSEMBLE, NEWEST, SECOND_RUN, at_cells, rain_colour

# Each time that the browser paints, this notes the clock's time and the colour of the picture at a pixel.
RECORD_PAINTS = """([x, y]) => {
    window.paints = [];
    const note = () => {
        const canvas = document.querySelector(".leaflet-picture-pane canvas");
        const {left, top} = canvas.getBoundingClientRect();
        const copy = new OffscreenCanvas(1, 1).getContext("2d");
        copy.drawImage(canvas, left - x, top - y);
        const parts = [...copy.getImageData(0, 0, 1, 1).data];
        const colour = parts.map(part => part.toString(16).padStart(2, "0"));
        const legend = document.querySelector("#legend-scale").textContent;
        paints.push([document.querySelector("#clock-time").dateTime, `#${colour.join("")}`, legend]);
        requestAnimationFrame(note);
    };
    note();
}"""


def assert_shows_radar(viewer, site, step):
    time = small.frame_time(step)
    viewer.wait_until_shown(time)
    assert viewer.colours_at(CELLS) == list(map(rain_colour, at_cells(weather.radar_at(site.stores, time))))


def test_the_slider_pins_a_time_and_a_button_follows_the_newest_again(viewer, site):
    viewer.open(site.url, map=CAMERA).wait_until_shown()
    expect(viewer["#mode"]).to_have_text("Following the newest")
    viewer["#slider"].fill("5")
    assert_shows_radar(viewer, site, 600)
    expect(viewer["#mode"]).to_have_text("Pinned")
    expect(viewer["#slider"]).to_have_value("5")
    viewer.wait_until(lambda: viewer.view().get("time") == iso(small.frame_time(600)))

    viewer["#slider"].fill("0")
    viewer["#previous"].click()
    assert_shows_radar(viewer, site, 594)

    viewer["#newest"].click()
    viewer.wait_until_shown(NEWEST)
    expect(viewer["#mode"]).to_have_text("Following the newest")
    viewer.wait_until(lambda: "time" not in viewer.view())


def test_an_address_opens_years_back_and_a_date_can_be_typed(viewer, site):
    viewer.open(site.url, map=CAMERA, time=iso(small.frame_time(weather.ARCHIVE_STEP + 1)))
    assert_shows_radar(viewer, site, weather.ARCHIVE_STEP + 1)
    viewer["#next"].click()
    viewer.wait_until_shown(small.frame_time(weather.ARCHIVE_STEP + 2))

    viewer["#jump"].fill("2024-01-10T21:30")
    viewer["#jump"].press("Enter")
    assert_shows_radar(viewer, site, 3)
    expect(viewer.notice("nearest")).to_have_count(0)


def test_a_time_without_data_is_not_passed_off_as_shown(viewer, site):
    viewer.open(site.url, time=iso(small.frame_time(weather.LOST_STEP)), tz="UTC")
    viewer.wait_until_shown(small.frame_time(weather.LOST_STEP - 1))
    expect(viewer.notice("nearest")).to_contain_text("13 Jan 2024 13:20, so the nearest time is shown")
    expect(viewer["#clock-time"]).to_have_text("13:10")


def test_the_loop_never_flickers_and_asks_for_nothing_once_loaded(viewer, site):
    viewer.open(site.url, store=ENSEMBLE, var="temperature_2m", member=0, run=iso(RUN), map=CAMERA)
    viewer.wait_until_shown(RUN)
    leads = range(0, 25, 3)
    fields = [weather.celsius_at(site.stores, RUN, lead).sel(member=0) for lead in leads]
    colours = viewer.legend_colours([at_cells(field, [weather.TOKYO])[0] for field in fields])
    assert len(set(colours)) > 2

    viewer.page.evaluate(RECORD_PAINTS, viewer.positions_of([weather.TOKYO])[0])
    viewer["#play"].click()
    viewer.wait_until_shown(RUN + timedelta(hours=24))
    asked = len(viewer.requests)
    viewer.wait_until_shown(RUN + timedelta(hours=6))
    assert [url for url in viewer.requests[asked:] if not url.endswith(("/stores", "/status"))] == []

    paints = viewer.page.evaluate("paints")
    expected = {
        (iso(RUN + timedelta(hours=lead)), f"{one}ff") for lead, one in zip(leads, colours, strict=True)
    }
    seen = {(time, colour) for time, colour, _ in paints}
    assert seen <= expected
    assert len(seen) > len(leads) / 2
    assert len({legend for *_, legend in paints}) == 1

    viewer["#play"].click()
    expect(viewer["#mode"]).to_have_text("Pinned")
    viewer.wait_until(lambda: viewer.view().get("time") == viewer.wait_until_shown())


def test_the_picture_keeps_its_own_time_until_all_of_the_next_has_come(viewer, site):
    viewer.open(site.url, map=CAMERA).wait_until_shown()
    before, clock = viewer.colours_at(CELLS), viewer["#clock-time"].text_content()
    held = []
    viewer.page.route("**/tiles/**", lambda route: held.append(route), times=1)
    with viewer.page.expect_response("**/tiles/**"):
        viewer["#slider"].fill("0")
    assert viewer.colours_at(CELLS) == before
    assert viewer["#clock-time"].text_content() == clock
    assert viewer["#map"].get_attribute("data-shown-time") is None
    held[0].continue_()
    assert_shows_radar(viewer, site, 595)


def test_a_run_can_be_chosen_and_shows_its_state_and_lead(viewer, site):
    viewer.open(site.url, store=ENSEMBLE, var="temperature_2m", map=CAMERA).wait_until_shown(SECOND_RUN)
    runs = ["Newest run", "11 Jan 09:00 JST · arriving", "10 Jan 21:00 JST · complete"]
    expect(viewer["#run option"]).to_have_text(runs)
    expect(viewer.notice("arriving")).to_contain_text("It lacks leads 9h … 1d (6 in all); members -2, 2")

    viewer["#next"].click()
    viewer["#run"].select_option(iso(RUN))
    expect(viewer["#clock-lead"]).to_have_text("Run 10 Jan 21:00, +15 h")
    expect(viewer.notice("arriving")).to_have_count(0)
    mean = weather.celsius_at(site.stores, RUN, 15).mean("member")
    assert viewer.colours_at(CELLS) == viewer.legend_colours(at_cells(mean))

    viewer["#newest"].click()
    expect(viewer["#clock-lead"]).to_have_text("Run 11 Jan 09:00, +0 h")
    viewer["#jump"].fill("2024-01-11T03:00")
    viewer["#jump"].press("Enter")
    expect(viewer["#clock-lead"]).to_have_text("Run 10 Jan 21:00, +6 h")


def test_a_run_that_does_not_exist_gives_the_reason_and_a_way_back(viewer, site):
    viewer.open(site.url, store=ENSEMBLE, var="temperature_2m", run="2001-01-01T00:00Z")
    expect(viewer.notice("problem")).to_contain_text("2001-01-01")
    viewer["#newest"].click()
    viewer.wait_until_shown(SECOND_RUN)
    expect(viewer.notice("problem")).to_have_count(0)
