"""Time the viewer in headless Chromium, from navigation until its first frame is completely painted."""

import shutil
import statistics

from benchmarks.measure import header, row
from benchmarks.serving.screens import DESKTOP
from tests.processes import PATIENCE
from tests.server.serving import served
from tests.viewer.browser import chromium

SERVERS, LATER_VISITS = 3, 3
_MILLISECONDS_FOR_NEW_WINDOW = 1500
"""An empty cache takes a new window, whose processes are still starting for a while after it opens."""

# The page's own clock starts with the navigation, and leaves out the delays of driving the browser.
_NOTE_FIRST_SCREEN = """
new MutationObserver(() => { window.firstScreen ??= performance.now(); })
    .observe(document, { subtree: true, attributeFilter: ["data-shown-time"] });
"""


def run(store):
    if not (executable := shutil.which("chromium") or shutil.which("chromium-browser")):
        print("The first screen is not measured, because chromium is not on the PATH.")
        return
    first_visits, later_visits = [], []
    with chromium(executable) as browser:
        with served(store.parent) as server:
            *earlier, newest = server.json("api/times", store="radar_1km", count=LATER_VISITS + 1)["times"]
            visit(browser, server.url, newest)  # The browser's own start-up is no part of the measurement.
        for _ in range(SERVERS):
            with served(store.parent) as server:
                first_visits.append(visit(browser, server.url, newest))
                later_visits += [visit(browser, f"{server.url}?time={time}", time) for time in earlier]
        title = f"the first screen at {DESKTOP[0]} x {DESKTOP[1]}, in Chromium {browser.version}"
    header(title, "median", "worst", "tiles", "visits")
    report("no tile has been drawn yet", later_visits)
    report("the same, for the first visitor since the server started", first_visits)


def visit(browser, url, time):
    """Open a page with an empty cache. Return the seconds until it shows a time, and its number of tiles."""
    with browser.new_context(viewport={"width": DESKTOP[0], "height": DESKTOP[1]}) as context:
        page = context.new_page()
        page.add_init_script(_NOTE_FIRST_SCREEN)
        page.wait_for_timeout(_MILLISECONDS_FOR_NEW_WINDOW)
        page.goto(url, wait_until="commit")
        page.wait_for_selector(f'#map[data-shown-time="{time}"]', timeout=1000 * PATIENCE)
        loaded = page.evaluate("performance.getEntriesByType('resource').map((entry) => entry.name)")
        return page.evaluate("window.firstScreen") / 1000, sum("/tiles/" in address for address in loaded)


def report(title, visits):
    times, tiles = zip(*visits, strict=True)
    row(title, f"{statistics.median(times):.2f} s", f"{max(times):.2f} s", max(tiles), len(visits))
