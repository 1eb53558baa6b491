"""Find out which release is installed."""

from functools import cache
from importlib.metadata import version


@cache
def release() -> str:
    return version("jma-ingest")
