"""Run a command of jma-ingest, and stop it when its standard input ends.

The live demo starts its children this way and holds the other end of that input. So they stop even if the
demo is killed and has no chance to stop them.
"""

import os
import runpy
import signal
import sys
import threading


def _stop_when_input_ends() -> None:
    os.read(sys.stdin.fileno(), 1)
    os.kill(os.getpid(), signal.SIGTERM)


if __name__ == "__main__":
    threading.Thread(target=_stop_when_input_ends, name="tether", daemon=True).start()
    runpy.run_module("jma_ingest", run_name="__main__")
