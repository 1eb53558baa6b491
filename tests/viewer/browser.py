"""Drive the viewer in headless Chromium, for the tests and the benchmarks."""

import io
import math
from contextlib import contextmanager
from urllib.parse import parse_qsl, urlencode, urlsplit

import numpy as np
from PIL import Image
from playwright.sync_api import expect, sync_playwright

from tests.processes import PATIENCE, eventually

# These keep Chromium from calling any host of its own accord.
FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-proxy-server",
]
DESKTOP = {"viewport": {"width": 1280, "height": 800}}
PHONE = {"viewport": {"width": 360, "height": 720}, "has_touch": True, "is_mobile": True}
_WORLD_PIXELS = 256

expect.set_options(timeout=PATIENCE * 1000)


@contextmanager
def chromium(executable):
    """Run the browser at this path."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=executable, args=FLAGS)
        try:
            yield browser
        finally:
            browser.close()


@contextmanager
def viewer_in(browser, device=DESKTOP, **options):
    """Give a tab with an empty cache. The options are those of Playwright's `new_context`.

    The browser's zone is neither of those that the viewer offers, so that any use of it shows.
    """
    defaults = {"locale": "en-US", "timezone_id": "America/Denver", "reduced_motion": "reduce"}
    with browser.new_context(**(defaults | device | options)) as context:
        context.set_default_timeout(PATIENCE * 1000)
        yield Viewer(context.new_page())


def iso(time):
    return f"{time:%Y-%m-%dT%H:%M:%S}Z"


class Viewer:
    """A tab with the viewer. `requests` has every address that it asked for, and `errors` what it logged."""

    def __init__(self, page):
        self.page = page
        self.requests, self.errors = [], []
        page.on("request", lambda request: self.requests.append(request.url))
        page.on("pageerror", lambda error: self.errors.append(str(error)))
        page.on("console", lambda line: line.type in ("error", "warning") and self.errors.append(line.text))

    def __getitem__(self, selector):
        return self.page.locator(selector)

    def open(self, url, **view):
        self.page.goto(f"{url}?{urlencode(view)}" if view else url, wait_until="commit")
        return self

    def wait_until_shown(self, time=None):
        """Wait until a frame is completely painted, or the frame of this time, and return its ISO time."""
        selector = f'#map[data-shown-time="{iso(time)}"]' if time else "#map[data-shown-time]"
        read = "selector => document.querySelector(selector)?.dataset.shownTime"
        return self.page.wait_for_function(read, arg=selector).json_value()

    def wait_until(self, condition):
        """Wait as `eventually` does, while letting Playwright hear from the page."""
        return eventually(lambda: self.page.wait_for_timeout(20) or condition(), lambda: str(self.errors))

    def view(self):
        """Return the parameters of the page's address."""
        return dict(parse_qsl(urlsplit(self.page.evaluate("location.href")).query))

    def notice(self, kind):
        return self[f'.notice[data-kind="{kind}"]']

    def figure(self, kind="main"):
        """Return the part of the series' readout that has one value in figures."""
        return self[f'#readout [data-kind="{kind}"] b']

    def positions_of(self, places):
        """Return the pixel of the page at which each latitude and longitude is."""
        camera = "import('./viewer/model/state.js').then(({state}) => state.view.camera)"
        centre = self.page.evaluate(camera)
        assert centre, "give the map's position in the address"
        box = self["#map"].bounding_box()
        middle = np.array([box["x"] + box["width"] / 2, box["y"] + box["height"] / 2])
        origin = _projected(centre["latitude"], centre["longitude"], centre["zoom"]) - middle
        return [tuple((_projected(*place, centre["zoom"]) - origin).astype(int).tolist()) for place in places]

    def click_at(self, latitude, longitude):
        self.page.mouse.click(*self.positions_of([(latitude, longitude)])[0])

    def screenshot(self, hide=""):
        """Return the page's pixels by row and column, without the elements that the selector matches."""
        show = "(parts, visibility) => parts.forEach(part => { part.style.visibility = visibility })"
        hidden = self[hide or ":not(*)"]
        hidden.evaluate_all(show, "hidden")
        picture = Image.open(io.BytesIO(self.page.screenshot(caret="initial")))
        hidden.evaluate_all(show, "")
        return np.asarray(picture.convert("RGB"))

    def colours_at(self, places):
        """Return the colour on the screen at each place, without the lines and cards that lie over it."""
        pixels = self.screenshot(
            hide=".leaflet-overlay-pane, .leaflet-marker-pane, #headline, #footline, #zoom"
        )
        return ["#{:02x}{:02x}{:02x}".format(*pixels[y, x]) for x, y in self.positions_of(places)]

    def legend_colours(self, values):
        """Return the colour that the legend on the screen gives to each value."""
        read = """steps => steps.map(
            step => [step.textContent, step.firstChild.style.getPropertyValue("--colour")]
        )"""
        steps = self["#legend-scale li"].evaluate_all(read)
        bounds = [float(bound) for bound, _ in steps[1:]]
        return [steps[index][1] for index in np.digitize(values, bounds)]


def _projected(latitude, longitude, zoom):
    """Return a place's pixel in Web Mercator."""
    northing = math.asinh(math.tan(math.radians(latitude))) / (2 * math.pi)
    return np.array([longitude / 360 + 0.5, 0.5 - northing]) * _WORLD_PIXELS * 2**zoom
