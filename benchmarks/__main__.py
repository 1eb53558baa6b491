import compileall
import os
import platform
import re
import shutil
import sys
import time
from importlib.metadata import version
from pathlib import Path

from benchmarks import (
    area,
    crops,
    daemon,
    data,
    events,
    growth,
    kernels,
    loads,
    reads,
    scale,
    series,
    serve,
    shares,
    totals,
)

PARTS = {
    module.__name__.rpartition(".")[2]: module
    for module in (
        kernels,
        loads,
        shares,
        daemon,
        events,
        reads,
        crops,
        series,
        area,
        totals,
        serve,
        growth,
        scale,
    )
}


def stolen_seconds():
    return int(Path("/proc/stat").read_text().split()[8]) / os.sysconf("SC_CLK_TCK")


if unknown := set(sys.argv[1:]) - set(PARTS):
    sys.exit(f"no such part: {', '.join(unknown)}; choose from {', '.join(PARTS)}")
processor = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
libraries = ", ".join(
    f"{name} {version(name)}" for name in ("numba", "zarr", "eccodes", "gribberish", "tensorstore", "xarray")
)
print(f"{processor[1] if processor else platform.machine()}, {len(os.sched_getaffinity(0))} cores;")
print(f"Python {platform.python_version()}, {libraries}.")
print("Radar and MEPS are real files." if data.REAL else "No real samples found: ALL data is generated.")
for package in ("ingest", "kernels", "config"):
    compileall.compile_dir(package, quiet=1)  # pip does the same when it installs a wheel.
try:
    for name in sys.argv[1:] or PARTS:
        print(f"\n## {name}\n", flush=True)
        started, stolen = time.monotonic(), stolen_seconds()
        PARTS[name].run()
        elapsed = time.monotonic() - started
        share = (stolen_seconds() - stolen) / elapsed / os.cpu_count()
        print(f"\nThis part took {elapsed:.0f} s, of which other virtual machines took {share:.0%}.")
        data.clear()
finally:
    shutil.rmtree(data.SCRATCH, ignore_errors=True)
