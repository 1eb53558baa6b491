"""Use all that the manual of release 0.2 offers, and save what came of it.

This script runs under that release and under this one. Every `fetch` has a mirror on loopback as its source.
"""

import os
import signal
import subprocess
import threading
from pathlib import Path

import jma_ingest
from jma_config.settings import load_settings
from tests.cli import first_manual
from tests.cli.first_manual import SITE
from tests.cli.interface import CATALOG_TABLES
from tests.cli.transcript import FOR_PEOPLE, Transcript, dataset_content, files_in, stores_content
from tests.deliveries import COMMAND
from tests.processes import PATIENCE, start, wait_for_line

MORE_SETTINGS = """
[products.mine_later]
follows = "mine"
since = 2024-02-01
until = 2024-03-01
exclude = ["MINE_TEST_*"]
name_time = "data"
latest = true
series = true
comments = { haze = "Made up." }
[parameters."0/200/2"]
name = "sky"
comment = "Made up."
surfaces = { 200 = "aloft" }
classes = { 1 = "clear", 2 = "hazy" }
[sources.office]
url = "MIRROR"
folders = { radar_1km = "jma-radar/synthetic/original/%Y/%m/%d" }
terms = "For tests only."
user_env = "OFFICE_USER"
password_env = "OFFICE_PASSWORD"
"""
"""With the first release's settings, these give every key that release 0.2 has."""

RADAR = "stores/radar_1km.zarr"
RUN = "stores/epsg_japan_surface.zarr --run 2024-01-10T21:00 --tz JST"
SMALL = "--config small.toml"
AREAS = "--shapes shapes.gpkg --layer basins --name river"
FETCH = "fetch radar_1km --source MIRROR --pause 0s"
DAY = "--from 2024-01-10 --to 2024-01-10"

CHANGES = [
    f"load second {SITE}",
    f"load second {SITE} # again, which reads nothing",
    f"series radar_1km {SITE} --threads 1",
    f"series epsg_japan_surface {SITE} --workers 1",
    f"load second --stores parallel {SMALL} --workers 1",
    f"load early {SITE} --earlier-data hold # exits with 1",
    f"status {SITE} --json # exits with 1, and lists the held file",
    f"extend {SITE}",
]
ANSWERS = [
    f"point {RADAR} --places places.csv --sum 30min --from 2024-01-10T12:00 --to 2024-01-10T14:00",
    f"point {RUN} --lat 37 --lon 138 --var temperature_2m --units familiar --mean",
    f"point {RUN} --lat 37 --lon 138 --var temperature_2m --spread --lead 3h..6h",
    "point stores/epsg_japan_surface.zarr --mesh 5538 --run all --sum 6h --above 15",
    "point stores/epsg_japan_surface_latest.zarr --lat 37 --lon 138 --member 1 --member 0",
    f"area {RADAR} {AREAS} --from 2024-01-10T12:00 --to 2024-01-10T13:00 --bom",
    f"area {RADAR} {AREAS} --from 2024-01-10T12:00 --sum 1h --stat max --min-cover 0.1",
    f"area {RUN} {AREAS} --var temperature_2m --member 1 --units familiar --to 2024-01-11T00:00",
    f"area {RUN} {AREAS} --mean --lead 3h",
    f"area {RUN} {AREAS} --spread",
    f"area {RUN} {AREAS} --sum 3h --above 10",
    f"area stores/gsm_global.zarr {AREAS} --var temperature --level 500 --units familiar",
]
FILES = [
    f"plot {RUN} -o h.png --var temperature_2m --units familiar",
    f"export {RUN} -o c.nc --var temperature_2m --member 0 --squeeze --units familiar",
    f"export {RUN} -o a.tif --sum 3h --member 1 --box 36,39,136,140",
    f"export {RADAR} -o b.tif --from 2024-01-10T12:00 --to 2024-01-10T12:30",
]
LISTS = [f"inspect OTHER --suggest --stores stores {FOR_PEOPLE}", "--version"]
FETCHES = [
    f"{FETCH} {DAY} --match *1210* --dry-run",
    f"{FETCH} {DAY}",
    f"{FETCH} {DAY} # again, which downloads nothing",
    f"{FETCH} {DAY} --into passing --discard --stores fetched --state fetched_state --config all.toml "
    "--earlier-data hold --threads 1 --log-format json",
    f"prune radar_echo_top --older-than 1d --stores fetched --state fetched_state {SMALL}",
]
WRONG_CALLS = [
    "load first # exits with 2, since it names no stores",
    "load first --stores stores --no-such-flag # exits with 2",
    "load first --stores stores --config places.csv # exits with 2",
    f"load broken --stores with_failures {SMALL} # exits with 1",
    f"retry --stores with_failures {SMALL} # exits with 1",
    f"point {RADAR} --lat 10 --lon 10 # exits with 2",
    f"point {RADAR} --lat 37 --lon 138 --var snow # exits with 2",
    "point stores/absent.zarr --lat 37 --lon 138 # exits with 2",
    f"export {RADAR} -o a.txt # exits with 2",
    "inspect places.csv # exits with 1",
    f"{FETCH} --from 2024-01-10 # exits with 2",
]
WITH_A_FRAME_LOST = [
    f"verify --stores more {SMALL} {FOR_PEOPLE}; exits with 1",
    f"repair --stores more {SMALL} --dry-run {FOR_PEOPLE}; exits with 1",
    f"repair first --stores more --state more/.state {SMALL} {FOR_PEOPLE}",
    f"verify --stores more {SMALL}",
]
ON_A_CLUSTER = "series radar_1km --stores clustered --config all.toml --scheduler SCHEDULER"
FOLLOW = f"{FETCH} --follow --from YESTERDAY --into followed --stores current {SMALL} # exits with 130"

# The upgrade notes say that these lines do something else today.
TWO_SUMS = f"point {RADAR} --mesh 5538 --from 2024-01-10T13:00 --to 2024-01-10T13:00 --sum 30min --sum 1h"
TWO_THRESHOLDS = f"point {RUN} --lat 37 --lon 138 --sum 6h --lead 6h --above 15 --above 20"
RETAIN = "prune radar_1km --stores more --config retain.toml --dry-run"
OTHER_RAIN = "load later --stores parallel --config other_rain.toml"
HALF_A_FILE = f"{FETCH} --from 2024-01-09 --to 2024-01-09 --into halves"


def follow(transcript):
    """Let `fetch --follow` store the newest file, and then stop it as Ctrl-C does."""
    # A job in the background ignores SIGINT, and its children would too.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with start(*transcript.arguments(FOLLOW)) as process:
        (deadline := threading.Timer(PATIENCE, process.kill)).start()
        try:
            wait_for_line(process, "stored in")
            process.send_signal(signal.SIGINT)
            process.communicate()
        finally:
            deadline.cancel()
    transcript.record(FOLLOW, status=process.returncode, files=files_in("followed"))


def set_up_completion(transcript):
    """Run the flags for completion from a shell, whose home is a folder here."""
    (home := Path("home").resolve()).mkdir()
    for flag in ("--show-completion", "--install-completion"):
        command = ["bash", "-c", '"$0" "$1"; exit', COMMAND, flag]  # With `exit`, the shell stays our parent.
        done = subprocess.run(command, env=os.environ | {"HOME": str(home)}, capture_output=True, text=True)
        transcript.record(flag, status=done.returncode, output=done.stdout, files=files_in(home))


def opened_stores():
    return {
        "plain": dataset_content(jma_ingest.open_store("more/radar_1km.zarr")),
        "series": dataset_content(jma_ingest.open_store(RADAR).sel(latitude=37, longitude=138)),
        "runs": dataset_content(jma_ingest.open_store("stores/epsg_japan_surface.zarr", "auto", True)),
    }


def settings_in(file):
    """Return the settings as they are understood, with the built-in products, parameters and sources."""
    settings = load_settings(file).model_dump(mode="json")
    catalog = settings.pop("catalog")
    return settings | {table: catalog[table] for table in CATALOG_TABLES}


def main():
    os.environ |= {"OFFICE_USER": "someone", "OFFICE_PASSWORD": "made up"}
    transcript = Transcript()
    transcript.run(*first_manual.CHANGES, *CHANGES, *first_manual.ANSWERS, *ANSWERS)
    transcript.run(*first_manual.PICTURES, *first_manual.EXPORTS, *FILES)
    transcript.run(*first_manual.LISTS, *LISTS, *FETCHES, *WRONG_CALLS, first_manual.DEMO)
    with transcript.scheduler():
        transcript.run(first_manual.ON_A_CLUSTER, ON_A_CLUSTER)
    transcript.watch(first_manual.WATCH)
    follow(transcript)
    set_up_completion(transcript)

    python = first_manual.from_python() | {"open_store": opened_stores()}
    Path("more/radar_1km.zarr/precipitation_rate/c.1.0.0").unlink()
    transcript.run(*WITH_A_FRAME_LOST)

    folders = "stores", "parallel", "clustered", "fetched", "more"
    stores = {folder: stores_content(folder) for folder in folders}
    transcript.run(TWO_SUMS, TWO_THRESHOLDS, RETAIN, OTHER_RAIN, HALF_A_FILE)
    transcript.save(
        python=python,
        stores=stores,
        files={folder: files_in(folder) for folder in ("deliveries", "passing")},
        settings={"given": settings_in(Path("all.toml")), "default": settings_in(None)},
    )


if __name__ == "__main__":
    main()
