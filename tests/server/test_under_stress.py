"""Answers stay right while the stores change, and no mixture of parameters makes the server fail."""

import random
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from tests import small
from tests.processes import SOAK
from tests.server.serving import served
from tests.server.tiles import colours_of, path_of, tile_at
from tests.stores import load

TILE = path_of("radar_1km", tile_at(8, 37, 139))
COLOURS = {3: "#a0d2ffff", 25: "#faf500ff", 60: "#ff2800ff"}
"""These are JMA's colours for some rates, in mm/h."""

TIMES = [
    "latest",
    "latest-1h",
    "latest+900d",
    "now",
    "now-99999d",
    "2024-01-10T13:00Z",
    "0001-01-01",
    "9999-12-31",
    "",
]
NUMBERS = ["0", "1", "-1", "50", "1e308", "-1e308", "1e-320", "nan", "9" * 400, "１", ""]
PERIODS = ["1h", "3h", "10min", "1s", "0h", "36500d", "999999999d", "0.5s", "month", "year", "all", "1", ""]
VALUES = {
    "var": ["precipitation_rate", "precipitation", "total_precipitation", "temperature_2m", "present", "\0"],
    "level": NUMBERS,
    "member": NUMBERS,
    "start": TIMES,
    "end": TIMES,
    "time": TIMES,
    "run": [*TIMES, "all", "complete"],
    "lead": [*PERIODS, "0h..36500d", "3h..6h", ".."],
    "tz": ["JST", "+19:59", "-19:59", "America/St_Johns", "Asia", "a" * 300, "\0", "/"],
    "sum": PERIODS,
    "every": PERIODS,
    "allow_missing": ["1", "5%", "nan", "%"],
    "peak": ["month", "year", "all"],
    "units": ["familiar"],
    "mean": ["true"],
    "spread": ["true"],
    "percentile": NUMBERS,
    "above": NUMBERS,
}
ROUTES = {
    "api/point": {"mesh": ["5538"], "format": ["json", "csv"]},
    "api/area": {"stat": ["mean", "max"], "min_cover": ["1", "0", "nan"]},
    "api/legend": {"range": [None, None, "0,1e-20", "-1e29,1e29", "0,1", "1,1.0001"]},
    "tiles/{store}/5/28/12.png": {"range": [None, None, "0,1e-20", "-1e29,1e29", "0,1", "1,1.0001"]},
}


@pytest.mark.soak
def test_no_mixture_of_parameters_makes_it_fail(server):
    chance = random.Random(25)
    statuses = []
    for _ in range(20_000 if SOAK else 1000):
        route, own = chance.choice(list(ROUTES.items()))
        store = chance.choice(["radar_1km", "epsg_japan_surface", "epsg_japan_surface_latest"])
        names = chance.sample(list(VALUES), chance.randint(1, 3))
        query = {
            name: chance.choice(values) for name, values in (own | {n: VALUES[n] for n in names}).items()
        }
        query["store"] = None if "{store}" in route else store
        answer = server.get(route.format(store=store), **{k: v for k, v in query.items() if v is not None})
        assert answer.status_code in (200, 400, 422), (answer.url, server.log())
        statuses.append(answer.status_code)
    assert statuses.count(200) > len(statuses) / 10


@pytest.mark.soak
def test_a_tile_is_never_older_than_the_last_correction_while_its_store_changes(stores, inbox, small_config):
    rates = list(COLOURS)

    def correct(number):
        values = np.full((6, 8), rates[number % len(rates)], np.float32)
        load(small.frame(inbox / str(number), 0, 1_700_000_000 + number, values=values), stores, small_config)

    correct(0)
    has_ended = threading.Event()
    with served(stores) as server, ThreadPoolExecutor() as pool:

        def look():
            answer = server.get(TILE, time="2024-01-10T12:00Z")
            (colour,) = set(colours_of(answer).ravel())
            return answer.headers["etag"], colour

        def keep_looking():
            seen = set()
            while not has_ended.is_set():
                seen.add(look())
            return seen

        lookers = [pool.submit(keep_looking) for _ in range(2)]
        try:
            for number in range(1, 600 if SOAK else 25):
                correct(number)
                assert look()[1] == COLOURS[rates[number % len(rates)]]
                if number % 8 == 0:  # This moves the axis, or makes use of the room that a move has left.
                    load(small.frame(inbox, -(number**2)), stores, small_config)
        finally:
            has_ended.set()
        seen = set().union(*(looker.result() for looker in lookers))
    assert {colour for _, colour in seen} == set(COLOURS.values())
    assert len(seen) == len({tag for tag, _ in seen})  # No tag has stood for two pictures.
