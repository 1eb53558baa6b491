"""What the tests of series stores share."""

import time
from pathlib import Path

from tests import small
from tests.deliveries import RUN

WEEK = 1008
FIRST_STEP = -int(RUN.timestamp()) // 600 % WEEK
"""A block of ten-minute frames begins at this step, for every length that divides a week."""
PLACE = "--lat", 40, "--lon", 135
"""These flags choose the first cell, where a small frame has the number of its step, modulo 200."""
KEPT_CURRENT = small.SETTINGS.replace("[products.radar_1km]", "[products.radar_1km]\nseries = true")


def older_than(step):
    """Return the flags with which `prune` removes the frames before this step."""
    return "--older-than", f"{int(time.time() - small.frame_time(step).timestamp()) + 300}s"


def damage_frame(stores, position):
    """Flip a bit in the data of one radar frame, and return its file."""
    path = Path(stores, f"radar_1km.zarr/precipitation_rate/c.{position}.0.0")
    content = bytearray(path.read_bytes())
    content[10] ^= 1
    path.write_bytes(content)
    return path
