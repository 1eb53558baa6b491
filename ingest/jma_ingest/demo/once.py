"""The plain demo stores a few generated files, reads them back and ends."""

import json
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from jma_ingest.demo.folder import claimed, environment_without_settings
from jma_ingest.errors import DeliveryError
from jma_ingest.extras import installed
from jma_ingest.geo.places import Place
from jma_ingest.output.pictures import coastlines
from jma_ingest.query.grids import cut_for
from jma_ingest.query.options import Query
from jma_ingest.query.planning import plan_query
from jma_ingest.query.progress import unreported
from jma_ingest.query.quantities import RATE
from jma_ingest.synthetic import generate

_FRAMES = 12
_TOKYO = Place("Tokyo", 35.6812, 139.7671)
# GRIB names a parameter by its discipline, category and number.
_TEMPERATURE = (0, 0, 0)
_RAIN = (0, 1, 8)
_RECIPE = """
    import xarray as xr

    radar = xr.open_zarr({radar!r}, chunks=None)
    radar.precipitation_rate.sel(latitude=35.68, longitude=139.77, method="nearest").values

    ensemble = xr.open_zarr({ensemble!r}, chunks=None)
    ensemble.temperature_2m.sel(valid_time="{valid_time:%Y-%m-%dT%H:%M}", member=-3).values
"""


def run_demo(folder: Path, say: Callable[[str], None]) -> None:
    """Feed generated files to a watcher in `folder`, then read the stores back and draw them."""
    with claimed(folder) as (inbox, stores):
        run = _deliver(inbox, stores, say)
        _read_back(folder, stores, run + timedelta(days=1), say)


def _deliver(inbox: Path, stores: Path, say: Callable[[str], None]) -> datetime:
    """Have a watcher store some radar and a run of an ensemble, and return the time of that run."""
    now = datetime.now(UTC).replace(second=0, microsecond=0)
    newest_frame = now.replace(minute=now.minute // 10 * 10)
    run = now.replace(hour=now.hour // 12 * 12, minute=0)
    say(f"Starting `jma-ingest watch {inbox} --stores {stores}`. The first start compiles the kernels.")
    with _watcher(inbox, stores) as wait_until_stored:
        say("Delivering SYNTHETIC files in JMA's formats: two hours of radar and a 51-member ensemble run.")
        for age in reversed(range(_FRAMES)):
            generate("radar_tar", newest_frame - timedelta(minutes=10 * age), inbox)
            say(wait_until_stored())
        leads = [timedelta(hours=hour) for hour in range(0, 97, 3)]
        generate(
            "epsg_japan_surface", run, inbox, leads=leads, members=range(-25, 26), codes=[_TEMPERATURE, _RAIN]
        )
        say(wait_until_stored())
    return run


def _read_back(folder: Path, stores: Path, valid_time: datetime, say: Callable[[str], None]) -> None:
    """Show some values from the stores, draw pictures in `folder`, and say how to open the stores."""
    radar = str(stores / "radar_1km.zarr")
    ensemble = str(stores / "epsg_japan_surface_latest.zarr")
    rates = _at_tokyo(radar, RATE)
    temperature = _at_tokyo(ensemble, "temperature_2m", valid_time=int(valid_time.timestamp()), member=-3)
    say("")
    say(f"Read back. Rain rate at Tokyo, every 10 minutes (mm/h): {' '.join(f'{rate:g}' for rate in rates)}")
    when = f"{valid_time:%Y-%m-%d %H:%M} UTC"
    say(f"Temperature at Tokyo at {when} in one member of the ensemble: {temperature:.2f} K")
    if installed("matplotlib", coastlines.PACKAGE):
        say(f"Drew {' and '.join(map(str, _draw(folder, radar, ensemble)))}.")
    else:
        say("With 'jma-ingest[read]' installed, the demo also draws a radar map and a plume.")
    say("")
    say("To open the stores yourself:")
    for line in _RECIPE.format(radar=radar, ensemble=ensemble, valid_time=valid_time).splitlines():
        say(line)


@contextmanager
def _watcher(inbox: Path, stores: Path) -> Iterator[Callable[[], str]]:
    """Run `watch` in a process of its own.

    Yield a function that waits until the next file is stored, and returns a line that says so.
    """
    command = [
        sys.executable,
        "-m",
        "jma_ingest",
        "watch",
        str(inbox),
        f"--stores={stores}",
        "--log-format=json",
    ]
    environment = environment_without_settings()
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=environment) as process:

        def wait_for(key: str) -> Any:
            """Return the watcher's next log entry that has this key."""
            assert process.stderr is not None
            last_line = ""
            for line in process.stderr:
                if line.startswith("{"):
                    entry = json.loads(line)
                    if key in entry:
                        return entry
                last_line = line
            raise DeliveryError(f"the watcher stopped: {last_line.strip()}")

        def wait_until_stored() -> str:
            started = time.monotonic()
            entry = wait_for("state")
            if entry["state"] != "stored":
                raise DeliveryError(entry["message"])
            fed = ", ".join(entry["stores"])
            return f"  {Path(entry['file']).name} -> {fed} in {time.monotonic() - started:.2f} s"

        try:
            wait_for("message")
            yield wait_until_stored
        finally:
            process.terminate()
            process.communicate()


def _at_tokyo(store: str, variable: str, **labels: int) -> Any:
    """Read a variable at Tokyo and at the given labels with zarr-python, as any other program would."""
    group: Any = zarr.open_group(store, mode="r")
    wanted = {"latitude": _TOKYO.latitude, "longitude": _TOKYO.longitude, **labels}
    nearest = {name: int(np.abs(group[name][:] - label).argmin()) for name, label in wanted.items()}
    array = group[variable]
    selection = tuple(nearest.get(name, slice(None)) for name in array.metadata.dimension_names)
    return array[selection]


def _draw(folder: Path, radar: str, ensemble: str) -> tuple[Path, Path]:
    """Draw a map of the newest radar frame and a plume for Tokyo, and return their paths."""
    from jma_ingest.output.pictures.maps import Map
    from jma_ingest.output.pictures.plumes import save_plume

    rain = plan_query([radar], Query.of(time="latest", tz="Asia/Tokyo"), one_quantity=True)
    map_path = folder / "radar.png"
    Map(rain, cut_for(rain, None)).save(map_path, "png", [0], unreported)

    forecast = plan_query([ensemble], Query.of(var="temperature_2m", tz="Asia/Tokyo"))
    plume_path = folder / "plume.png"
    save_plume(forecast, _TOKYO, plume_path, "png")
    return map_path, plume_path
