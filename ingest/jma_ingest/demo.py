"""The main job from end to end, on generated data: a real watcher, real files, real stores."""

import json
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import zarr

from jma_config.settings import ENV_PREFIX
from jma_config.values import SettingsError
from jma_ingest.errors import DeliveryError
from jma_ingest.extras import installed
from jma_ingest.geo.places import Place
from jma_ingest.output.pictures import coastlines
from jma_ingest.query.cut import cut_of
from jma_ingest.query.ensemble import Statistic
from jma_ingest.query.quantities import RATE, Quantity
from jma_ingest.query.timeline import Timeline
from jma_ingest.synthetic import generate

_MARKER = "SYNTHETIC.txt"
_FRAMES = 12
_TOKYO = Place("Tokyo", 35.6812, 139.7671)
_TEMPERATURE, _RAIN = (0, 0, 0), (0, 1, 8)
_RECIPE = """
    import xarray as xr

    radar = xr.open_zarr({radar!r}, chunks=None)
    radar.precipitation_rate.sel(latitude=35.68, longitude=139.77, method="nearest").values

    ensemble = xr.open_zarr({ensemble!r}, chunks=None)
    ensemble.temperature_2m.sel(valid_time="{valid_time:%Y-%m-%dT%H:%M}", member=-3).values
"""


def run_demo(folder: Path, say: Callable[[str], None]) -> None:
    inbox, stores = _prepare(folder)
    now = datetime.now(UTC).replace(second=0, microsecond=0)
    newest, run = now.replace(minute=now.minute // 10 * 10), now.replace(hour=now.hour // 12 * 12, minute=0)
    say(f"Starting `jma-ingest watch {inbox} --stores {stores}`. The first start compiles the kernels.")
    with _watcher(inbox, stores) as wait_until_stored:
        say("Delivering SYNTHETIC files in JMA's formats: two hours of radar and a 51-member ensemble run.")
        for age in reversed(range(_FRAMES)):
            generate("radar_tar", newest - timedelta(minutes=10 * age), inbox)
            say(wait_until_stored())
        leads = [timedelta(hours=hour) for hour in range(0, 97, 3)]
        generate(
            "epsg_japan_surface", run, inbox, leads=leads, members=range(-25, 26), codes=[_TEMPERATURE, _RAIN]
        )
        say(wait_until_stored())

    radar, ensemble = str(stores / "radar_1km.zarr"), str(stores / "epsg_japan_surface_latest.zarr")
    valid_time = run + timedelta(days=1)
    rates = _at_tokyo(radar, RATE)
    temperature = _at_tokyo(ensemble, "temperature_2m", valid_time=int(valid_time.timestamp()), member=-3)
    say("")
    say(f"Read back. Rain rate at Tokyo, every 10 minutes (mm/h): {' '.join(f'{rate:g}' for rate in rates)}")
    say(f"Temperature at Tokyo at {valid_time:%Y-%m-%d %H:%M} UTC in member -3: {temperature:.2f} K")
    if installed("matplotlib", coastlines.PACKAGE):
        say(f"Drew {' and '.join(map(str, _draw(folder, radar, ensemble)))}.")
    else:
        say("With 'jma-ingest[read]' installed, the demo also draws a radar map and a plume.")
    say("")
    say("To open the stores yourself:")
    for line in _RECIPE.format(radar=radar, ensemble=ensemble, valid_time=valid_time).splitlines():
        say(line)


def _prepare(folder: Path) -> tuple[Path, Path]:
    """Only a folder that an earlier demo made is cleared."""
    inbox, stores = folder / "inbox", folder / "stores"
    try:
        if (folder / _MARKER).exists():
            for old in (inbox, stores):
                shutil.rmtree(old, ignore_errors=True)
        elif inbox.exists() or stores.exists():
            raise SettingsError(
                f"{folder} has an inbox or stores that the demo did not make; name another folder"
            )
        inbox.mkdir(parents=True)
        (folder / _MARKER).write_text(
            "`jma-ingest demo` generated this inbox and these stores. Its next run replaces them.\n"
        )
    except OSError as error:
        raise SettingsError(f"{folder}: {error.strerror}") from None
    return inbox, stores


@contextmanager
def _watcher(inbox: Path, stores: Path) -> Iterator[Callable[[], str]]:
    command = [
        sys.executable,
        "-m",
        "jma_ingest",
        "watch",
        str(inbox),
        f"--stores={stores}",
        "--log-format=json",
    ]
    # A site's own settings must not send generated data to its archive or its ledger.
    environment = {name: value for name, value in os.environ.items() if not name.startswith(ENV_PREFIX)}
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=environment) as process:

        def wait_for(key: str) -> Any:
            seen = ""
            for line in process.stderr or ():
                if line.startswith("{") and key in (entry := json.loads(line)):
                    return entry
                seen = line
            raise DeliveryError(f"the watcher stopped: {seen.strip()}")

        def wait_until_stored() -> str:
            started, entry = time.monotonic(), wait_for("state")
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
    """Read with zarr-python, as any other program would."""
    group: Any = zarr.open_group(store, mode="r")
    wanted = {"latitude": _TOKYO.latitude, "longitude": _TOKYO.longitude, **labels}
    nearest = {name: int(np.abs(group[name][:] - label).argmin()) for name, label in wanted.items()}
    return group[variable][
        tuple(nearest.get(name, slice(None)) for name in group[variable].metadata.dimension_names)
    ]


def _draw(folder: Path, radar: str, ensemble: str) -> tuple[Path, Path]:
    from jma_ingest.output.pictures.maps import Map
    from jma_ingest.output.pictures.plumes import save_plume

    rain, members = (Timeline(store, zone=ZoneInfo("Asia/Tokyo")) for store in (radar, ensemble))
    pictures = folder / "radar.png", folder / "plume.png"
    Map(rain, Quantity(RATE), cut_of(rain.geometry), [0], Statistic()).save(
        pictures[0], "png", rain.times[-1:], lambda _: None
    )
    save_plume(
        members, Quantity("temperature_2m"), _TOKYO, members.members(()), members.times, pictures[1], "png"
    )
    return pictures
