"""Run commands in forked children that die at a chosen step in the file system.

Each line of stdin is a request in JSON, and each line of stdout is the exit status of a child.
"""

import json
import os
import sys

from jma_ingest.backends.local import LocalStorage
from jma_ingest.cli import app
from jma_kernels.warm import warm_kernels

STEPS = {"os.rename", "os.link", "os.remove", "os.mkdir", "os.rmdir", "ctypes.dlsym", "sqlite3.connect"}
CRASHED = 9


def child(arguments, step, exchange):
    def count(event, details):
        nonlocal step
        if event in STEPS or (event == "open" and details[2] & (os.O_WRONLY | os.O_RDWR)):
            step -= 1
            if step == 0:
                os._exit(CRASHED)

    if not exchange:
        LocalStorage.exchange = lambda *_: False
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    sys.addaudithook(count)
    return app(arguments, standalone_mode=False) or 0


if __name__ == "__main__":
    import jma_ingest.pipeline.load  # noqa: F401 (once, rather than in every child)

    warm_kernels()
    for line in sys.stdin:
        if (pid := os.fork()) == 0:
            os._exit(child(*json.loads(line)))
        print(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]), flush=True)
