"""An open page stays right while data arrives and changes, and while the server comes and goes."""

import signal
from datetime import UTC, datetime, timedelta
from urllib.parse import urlsplit

import numpy as np
from playwright.sync_api import expect

from jma_ingest.synthetic import generate
from tests import small
from tests.deliveries import RUN, TEMPERATURE
from tests.processes import run_here
from tests.server.serving import served
from tests.viewer import weather
from tests.viewer.browser import iso
from tests.viewer.weather import CAMERA, CELLS, ENSEMBLE, TOKYO, at_cells, rain_colour

SET_HIDDEN = """hidden => {
    Object.defineProperty(document, "hidden", {value: hidden, configurable: true});
    document.dispatchEvent(new Event("visibilitychange"));
}"""


def steady_rain(folder, step, rate):
    """Write a frame with one rate everywhere. A higher rate corrects a lower one."""
    values = np.full((6, 8), rate, np.float32)
    return small.frame(folder / str(rate), step, modified=1_700_000_000 + rate, values=values)


def wait_for_colour(viewer, colour):
    viewer.wait_until(lambda: viewer.colours_at([TOKYO]) == [colour])


def test_the_first_store_new_frames_and_corrections_appear_by_themselves(
    viewer, own_server, deliver, inbox, stores
):
    viewer.open(own_server.url, map=CAMERA, place="36,140")
    expect(viewer.notice("empty")).to_contain_text("There is no data yet")
    step = (datetime.now(UTC) - RUN) // timedelta(minutes=10)
    deliver(small.frame(inbox, step - 12))
    viewer.wait_until_shown(small.frame_time(step - 12))
    expect(viewer.notice("empty")).to_have_count(0)
    expect(viewer.notice("late")).to_contain_text("The newest is 2 h")

    deliver(small.frame(inbox, step, modified=1_600_000_000))
    viewer.wait_until_shown(small.frame_time(step))
    rain = weather.radar_at(stores, small.frame_time(step))
    expect(viewer.figure()).to_have_text(weather.in_figures(*at_cells(rain, [TOKYO]), "mm/h"))
    assert viewer.colours_at(CELLS) == list(map(rain_colour, at_cells(rain)))
    expect(viewer.notice("late")).to_have_count(0)

    deliver(steady_rain(inbox, step, 7))
    expect(viewer.figure()).to_have_text("7 mm/h")
    viewer.wait_until(lambda: set(viewer.colours_at(CELLS)) == {rain_colour(7)})


def test_a_pinned_total_follows_a_filled_gap_a_correction_and_pruning(
    viewer, own_server, deliver, inbox, stores
):
    deliver(*(steady_rain(inbox, step, 6) for step in range(8) if step != 3))
    pinned = small.frame_time(6)
    viewer.open(own_server.url, map=CAMERA, sum="1h", time=iso(pinned), place="36,140").wait_until_shown()
    expect(viewer.notice("warning")).to_be_visible()

    deliver(steady_rain(inbox, 3, 6), steady_rain(inbox, 8, 6))
    wait_for_colour(viewer, rain_colour(6))
    expect(viewer.notice("warning")).to_have_count(0)
    assert viewer.wait_until_shown() == iso(pinned)

    # This frame is corrected while its total is not shown, but kept by the page.
    viewer["#newest"].click()
    viewer.wait_until_shown(small.frame_time(8))
    deliver(steady_rain(inbox, 1, 186))
    viewer["#slider"].fill("6")
    expect(viewer.figure()).to_have_text("36 mm")
    wait_for_colour(viewer, rain_colour(36))

    age = (datetime.now(UTC) - small.frame_time(3)) // timedelta(minutes=1)
    run_here("prune", "radar_1km", "--stores", stores, "--older-than", f"{age}min")
    wait_for_colour(viewer, weather.MISSING)


def test_a_run_fills_in_and_a_newer_one_replaces_it_in_both_stores(
    viewer, own_server, deliver, inbox, stores
):
    now = datetime.now(UTC)
    run = now.replace(hour=now.hour // 12 * 12, minute=0, second=0, microsecond=0)
    earlier = run - timedelta(hours=12)
    deliver(weather.ensemble(inbox, earlier))
    viewer.open(own_server.url, store=ENSEMBLE, var="temperature_2m", map=CAMERA)
    assert abs(datetime.fromisoformat(viewer.wait_until_shown()) - now) < timedelta(hours=2)

    def assert_comes_to_show(field):
        values = at_cells(field.mean("member"))
        viewer.wait_until(lambda: viewer.colours_at(CELLS) == viewer.legend_colours(values))

    viewer.open(own_server.url, store=f"{ENSEMBLE}_latest", var="temperature_2m", time=iso(run), map=CAMERA)
    viewer.wait_until_shown(run)
    assert_comes_to_show(weather.celsius_at(stores, earlier, 12))
    deliver(weather.ensemble(inbox, run, leads=[0, 3], warming=40))
    expect(viewer.notice("arriving")).to_contain_text("The newest run is still arriving. It lacks leads 6h")
    assert_comes_to_show(weather.celsius_at(stores, run, 0))

    viewer["#store"].select_option(ENSEMBLE)
    viewer["#variable"].select_option("temperature_2m")
    expect(viewer["#slider"]).to_have_attribute("max", "1")
    deliver(weather.ensemble(inbox, run, leads=range(6, 25, 3), warming=40))
    expect(viewer["#slider"]).to_have_attribute("max", "8")
    expect(viewer.notice("arriving")).to_have_count(0)


def test_generated_data_and_a_run_that_was_given_up_are_marked(
    viewer, own_server, deliver, inbox, watch_here, config
):
    yesterday = datetime.now(UTC).replace(hour=0, minute=0, second=0, microsecond=0) - timedelta(days=1)
    generate("meps_pressure", yesterday, inbox, leads=[timedelta(0)], members=[0], codes=[TEMPERATURE])
    daemon = watch_here("--config", config("settle = '1s'"))
    viewer.open(own_server.url, store="meps_pressure")
    expect(viewer.notice("synthetic")).to_contain_text("SYNTHETIC")
    expect(viewer.notice("incomplete")).to_contain_text("This run is incomplete. It lacks leads")
    daemon.stop()


def test_a_lost_server_is_noticed_and_what_changed_meanwhile_is_shown(
    viewer, own_server, deliver, inbox, stores
):
    deliver(steady_rain(inbox, 0, 2))
    viewer.open(own_server.url, map=CAMERA).wait_until_shown()
    own_server.stop()
    expect(viewer.notice("lost")).to_be_visible()
    expect(viewer["#mode"]).to_have_text("Not updating")
    assert viewer.colours_at([TOKYO]) == [rain_colour(2)]

    deliver(steady_rain(inbox, 0, 60))
    with served(stores, "--listen", urlsplit(own_server.url).netloc):
        expect(viewer.notice("lost")).to_have_count(0)
        wait_for_colour(viewer, rain_colour(60))
        deliver(steady_rain(inbox, 1, 3))
        viewer.wait_until_shown(small.frame_time(1))


def test_a_silent_server_counts_as_lost_and_a_hidden_tab_lets_its_stream_go(
    viewer, own_server, deliver, inbox
):
    deliver(steady_rain(inbox, 0, 2))
    viewer.page.clock.install()
    with viewer.page.expect_response("**/api/events*"):
        viewer.open(own_server.url).wait_until_shown()
    own_server.process.send_signal(signal.SIGSTOP)
    try:
        viewer.wait_until(lambda: viewer.page.clock.fast_forward(26_000) or viewer.notice("lost").count())
    finally:
        own_server.process.send_signal(signal.SIGCONT)
    expect(viewer.notice("lost")).to_have_count(0)

    with viewer.page.expect_event("requestfailed", lambda request: "api/events" in request.url):
        viewer.page.evaluate(SET_HIDDEN, True)
    deliver(steady_rain(inbox, 1, 3))
    expect(viewer.notice("lost")).to_have_count(0)
    viewer.page.evaluate(SET_HIDDEN, False)
    viewer.wait_until_shown(small.frame_time(1))
