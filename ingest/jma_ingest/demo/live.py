"""The live demo keeps generated weather arriving at a real `watch`, and shows it with a real `serve`."""

import logging
import time
from collections.abc import Callable
from pathlib import Path

from jma_config.serving import Serving
from jma_config.values import SettingsError, parse_address
from jma_ingest.demo import weather
from jma_ingest.demo.children import Children
from jma_ingest.demo.folder import claimed
from jma_ingest.demo.schedule import LAG, Schedule
from jma_ingest.errors import DeliveryError, StorageError
from jma_ingest.extras import GIS_MODULES, installed
from jma_ingest.ports import listen_on

_SECONDS_BETWEEN_TURNS = 4
_FRAMES_AT_FIRST = 210
"""With this many frames, every frame of the viewer's loop has a total of 3 hours."""
_EARLIER_FRAMES_AT_EACH_TURN = 90
_LISTENING = "listening on "

log = logging.getLogger(__name__)


def run_live_demo(folder: Path, listen: str | None, say: Callable[[str], None]) -> None:
    """Run the demo in `folder` until Ctrl-C or SIGTERM. `listen` is as for `serve`."""
    address = _free_address(Serving().listen if listen is None else listen)
    with claimed(folder) as (inbox, stores), Children.until_stopped() as children:
        say(f"Starting `watch` and `serve` on SYNTHETIC weather in {folder}.")
        say("The first start compiles the kernels, and so takes longer.")
        feed = _Feed(inbox, children)
        _start(children, folder, inbox, stores, address)
        feed.take_turn(_FRAMES_AT_FIRST)
        while not (feed.url and feed.is_all_stored()):
            feed.follow_logs(0)
        say("")
        say(f"    Open {feed.url}")
        say("")
        say(f"The radar starts {LAG // 60} minutes behind the clock, and gains a frame every few seconds.")
        say("Once it has caught up, a frame comes each minute. By then it has a whole day of history.")
        say("Press Ctrl-C to stop.")
        while True:
            feed.follow_logs(_SECONDS_BETWEEN_TURNS)
            if feed.is_all_stored():  # On a slow machine or a full disk, no backlog builds up.
                feed.take_turn(_EARLIER_FRAMES_AT_EACH_TURN)


def _free_address(listen: str) -> str:
    """Return the address as HOST:PORT. Raise SettingsError now if `serve` could not listen there."""
    try:
        address = parse_address(listen)
    except ValueError as error:
        raise SettingsError(f"--listen: {error}") from None
    try:
        listen_on(address).close()
    except SettingsError as error:
        raise SettingsError(f"{error}; give another with --listen") from None
    return address


def _start(children: Children, folder: Path, inbox: Path, stores: Path, address: str) -> None:
    """Write the settings and the areas, and start `watch` and `serve`."""
    settings, areas = folder / "live-demo.toml", folder / "live-demo-areas.geojson"
    try:
        stores.mkdir()
        settings.write_text(weather.settings_text(int(time.time())))
        areas.write_text(weather.areas_text())
    except OSError as error:
        raise SettingsError(f"{folder}: {error.strerror}") from None
    shared = f"--config={settings}", f"--stores={stores.absolute()}"
    shapes = [f"--shapes={areas.absolute()}"] if installed(*GIS_MODULES) else []
    children.start("watch", str(inbox.absolute()), *shared)
    children.start("serve", *shared, f"--listen={address}", *shapes)


class _Feed:
    """The feed delivers what the schedule asks for, and learns from the logs what becomes of it."""

    def __init__(self, inbox: Path, children: Children) -> None:
        self.url: str | None = None
        """The server listens at this address, once it has said so."""
        self._inbox = inbox
        self._children = children
        self._schedule = Schedule()
        self._awaited: set[str] = set()

    def is_all_stored(self) -> bool:
        return not self._awaited

    def take_turn(self, most_earlier_frames: int) -> None:
        """Deliver the next frame and any new run, and go on filling in the history."""
        now = int(time.time())
        frames = self._schedule.take_new_frame(now) + self._schedule.take_earlier_frames(most_earlier_frames)
        runs = self._schedule.take_runs(now)
        try:
            for deliver, moments in ((weather.deliver_frame, frames), (weather.deliver_run, runs)):
                for moment in moments:
                    self._children.heed_signals()
                    self._awaited.add(deliver(moment, self._inbox).name)
        except OSError as error:
            raise StorageError(f"cannot write to {self._inbox}: {error.strerror}") from None

    def follow_logs(self, seconds: float) -> None:
        """Follow the logs for that long, and pass on their warnings and errors."""
        for entry in self._children.entries(seconds):
            message = entry["message"]
            if entry.get("state") in ("stored", "pruned"):
                self._awaited.discard(Path(entry["file"]).name)
            elif "state" in entry and Path(entry["file"]).name in self._awaited:
                raise DeliveryError(message)
            elif message.startswith(_LISTENING):
                self.url = message.removeprefix(_LISTENING)
            elif entry["level"] != "info":
                log.warning("%s", message)
