"""Time functions and processes, and print the results as Markdown tables."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from typing import NamedTuple

from tests.deliveries import COMMAND

# A child's peak memory starts from its parent's, so a small process stands between us and it.
_LAUNCHER = """
import os, sys, time
start = time.perf_counter()
_, status, usage = os.wait4(os.posix_spawn(sys.argv[2], sys.argv[2:], os.environ), 0)
cpu = usage.ru_utime + usage.ru_stime
print(time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e6, cpu, file=open(sys.argv[1], "w"))
sys.exit(os.waitstatus_to_exitcode(status))
"""


class Run(NamedTuple):
    seconds: float
    megabytes: float
    cpu: float


def process(*command, environment=None):
    os.sync()  # The process must not pay for what was written before it.
    with tempfile.NamedTemporaryFile("r") as result:
        launcher = [sys.executable, "-S", "-c", _LAUNCHER, result.name, *map(str, command)]
        done = subprocess.run(launcher, capture_output=True, text=True, env=os.environ | (environment or {}))
        if done.returncode:
            raise RuntimeError(f"{command} failed:\n{done.stderr[-2000:]}")
        return Run(*map(float, result.read().split()))


def ingest(*arguments, environment=None):
    return process(COMMAND, *arguments, environment=environment)


def median_run(runs):
    seconds, megabytes, cpu = zip(*runs, strict=True)
    return Run(statistics.median(seconds), max(megabytes), statistics.median(cpu))


def seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def race(*sides, rounds=15):
    """Return each side's median time. The sides take turns, so that a slow spell hits all of them alike."""
    times = [[seconds(side) for side in sides] for _ in range(rounds + 1)][1:]
    return [statistics.median(side) for side in zip(*times, strict=True)]


def header(*cells):
    row(*cells)
    print("|" + "---|" * len(cells))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
