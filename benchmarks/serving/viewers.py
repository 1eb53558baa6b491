"""Simulate viewers that play the radar's loop, and print a record of their requests as JSON.

    python -m benchmarks.serving.viewers URL SECONDS

Each makes the requests of the page in ingest/jma_ingest/server/viewer/loading, at its pace. Unlike the page
it keeps no answer, and so asks for every tile again, in full, on each pass of the loop.
"""

import asyncio
import json
import random
import sys
from datetime import datetime, timedelta
from time import perf_counter, process_time

import aiohttp

from benchmarks.serving.screens import DESKTOP, tiles_on_screen

VIEWERS = 50
STORE, RAIN = "radar_1km", "precipitation_rate"
PLACES = (
    (44.5, 140.5),
    (43.1, 141.3),
    (38.3, 140.9),
    (35.7, 139.8),
    (34.7, 137.7),
    (33.6, 130.4),
    (26.2, 127.7),
)
ZOOMS = 5, 6, 7, 8, 9
SCREENS = DESKTOP, (1366, 768), (390, 844)
TOTALS = {0: "1h", 8: "1h", 16: "1h", 24: "3h", 32: "3h", 41: "24h"}
"""The viewers with these numbers show a total. The others show the rate."""
VIEWERS_FOR_EACH_SERIES = 4

# These are the page's own constants.
FRAMES_IN_LOOP, TIMES_IN_A_PAGE, TILES_IN_FLIGHT, CONNECTIONS = 25, 600, 4, 6
FRAME_SECONDS, LAST_FRAME_SECONDS, BURST_SECONDS = 0.4, 1.4, 0.5


class Viewer:
    def __init__(self, number):
        self._chance = random.Random(number)
        self._place, self._zoom, self._screen = map(self._chance.choice, (PLACES, ZOOMS, SCREENS))
        self._total = TOTALS.get(number)
        self._has_series = number % VIEWERS_FOR_EACH_SERIES == 1
        self._quantity = ({"sum": self._total} if self._total else {"var": RAIN}) | {"units": "familiar"}
        self._has_news = asyncio.Event()
        self._frames = []
        self.record = {"total": self._total, "requests": [], "frame_seconds": [], "times_heard": []}
        """Each request has its kind, its status or the name of its error, and its seconds."""

    async def watch(self, url):
        """Open the page, and play its loop until this task is cancelled."""
        # An idle connection is dropped before the server would close it, as a browser would just try again.
        connector = aiohttp.TCPConnector(limit=CONNECTIONS, keepalive_timeout=4)
        session = aiohttp.ClientSession(url, connector=connector, timeout=aiohttp.ClientTimeout())
        async with session as self._session, asyncio.TaskGroup() as tasks:
            await self._get("page", "viewer/settings.json")
            await self._get("page", "viewer/coastlines.json")
            bounds, now = await self._read_listings()
            tasks.create_task(self._listen(now))
            tasks.create_task(self._refresh())
            tiles = tiles_on_screen(*self._place, self._zoom, self._screen)
            tasks.create_task(self._play([tile for tile in tiles if tile.meets(bounds)]))

    async def _get(self, kind, path, **query):
        """Return the body of an answer, or None for a failure. While the server is busy, try again."""
        while True:
            start = perf_counter()
            try:
                async with self._session.get(path, params=query) as answer:
                    status, body = answer.status, await answer.read()
            except aiohttp.ClientError as error:
                status = type(error).__name__
            except asyncio.CancelledError:  # Leaving this request out would hide the slowest ones.
                self.record["requests"].append((kind, "unanswered at the end", perf_counter() - start))
                raise
            self.record["requests"].append((kind, status, perf_counter() - start))
            if status != 503:
                return body if status == 200 else None
            await asyncio.sleep(float(answer.headers["Retry-After"]) * self._chance.uniform(1, 1.5))

    async def _read_listings(self):
        """Learn the loop's frames, and return the grid's bounds and the server's time."""
        stores, status = await asyncio.gather(
            self._get("listing", "api/stores"), self._get("listing", "api/status")
        )
        times = await self._get("listing", "api/times", store=STORE, var=RAIN, count=TIMES_IN_A_PAGE)
        self._frames = json.loads(times)["times"][-FRAMES_IN_LOOP:]
        bounds = next(store["bounds"] for store in json.loads(stores)["stores"] if store["name"] == STORE)
        return bounds, json.loads(status)["time"]

    async def _listen(self, since):
        async with self._session.get("api/events", params={"since": since}, raise_for_status=True) as stream:
            async for line in stream.content:
                event = json.loads(line.removeprefix(b"data:")) if line.startswith(b"data:") else {}
                if "kind" in event:
                    self._has_news.set()
                    if event["store"] == STORE:
                        self.record["times_heard"].append(event["time"])
        raise ConnectionError("the stream of events has ended")

    async def _refresh(self):
        while True:
            if self._has_series:
                await self._load_series()
            await self._has_news.wait()
            self._has_news.clear()
            await self._read_listings()
            await asyncio.sleep(BURST_SECONDS)

    async def _load_series(self):
        end = self._frames[-1]
        start = (datetime.fromisoformat(end) - timedelta(days=1)).isoformat()
        query = {"lat": self._place[0], "lon": self._place[1], "start": start, "end": end}
        every = {"every": "600s"} if self._total else {}
        await self._get("series", "api/point", store=STORE, **query, **self._quantity, **every)

    async def _play(self, tiles):
        """Load each frame while the one before it is shown. Each viewer starts at a frame of its own."""
        time, due = self._chance.choice(self._frames), 0
        while True:
            start = perf_counter()
            await self._load_frame(time, tiles)
            self.record["frame_seconds"].append(perf_counter() - start)
            await asyncio.sleep(due - perf_counter())
            due = perf_counter() + (LAST_FRAME_SECONDS if time == self._frames[-1] else FRAME_SECONDS)
            time = next((later for later in self._frames if later > time), self._frames[0])

    async def _load_frame(self, time, tiles):
        waiting, query = list(tiles), self._quantity | {"time": time}
        kind = "tile of a total" if self._total else "tile"

        async def load_tiles():
            while waiting:
                await self._get(kind, f"tiles/{STORE}/{waiting.pop()}.png", **query)

        legend = self._get("legend", "api/legend", store=STORE, **query)
        await asyncio.gather(legend, *(load_tiles() for _ in range(TILES_IN_FLIGHT)))


async def watch_together(url, seconds):
    viewers = [Viewer(number) for number in range(VIEWERS)]
    async with asyncio.TaskGroup() as group:
        tasks = [group.create_task(viewer.watch(url)) for viewer in viewers]
        print("started", flush=True)
        await asyncio.sleep(seconds)
        for task in tasks:
            task.cancel()
    return [viewer.record for viewer in viewers]


if __name__ == "__main__":
    records = asyncio.run(watch_together(sys.argv[1], float(sys.argv[2])))
    json.dump({"viewers": records, "cpu_seconds": process_time()}, sys.stdout)
