"""Run the command line within the test's own process, which saves the time of starting Python."""

import gc
import io
import json
import logging
import subprocess
import sys
from contextlib import redirect_stderr, redirect_stdout

import pytest

from jma_ingest.cli import main


def run_here(*arguments, status=0, environment=None):
    """Run a command from its entry point, check its exit status, and return what it printed.

    Unlike `tests.processes.call`, this shows errors as a user sees them: as a line on stderr and an exit
    status. A status of None accepts any.
    """
    command = ["jma-ingest", *map(str, arguments)]
    stdout, stderr = io.StringIO(), io.StringIO()
    with pytest.MonkeyPatch.context() as patch, redirect_stdout(stdout), redirect_stderr(stderr):
        _shield_this_process(patch)
        patch.setattr(sys, "argv", command)
        for name, value in (environment or {}).items():
            patch.setenv(name, value)
        with pytest.raises(SystemExit) as ending:
            main()
    done = subprocess.CompletedProcess(command, ending.value.code or 0, stdout.getvalue(), stderr.getvalue())
    if status is not None:
        assert done.returncode == status, done.stderr + done.stdout
    return done


def status_report(stores, *flags, status):
    """Return what `status --json` says of the stores, and check its exit status."""
    return json.loads(run_here("status", "--stores", stores, "--json", *flags, status=status).stdout)


def _shield_this_process(patch):
    """Keep the settings that the entry point makes for a whole process from outlasting the command."""
    patch.setattr(gc, "set_threshold", lambda *_: None)
    patch.setattr(gc, "freeze", lambda: None)
    patch.setenv("OPENBLAS_NUM_THREADS", "1")
    logger = logging.getLogger("jma_ingest")
    patch.setattr(logger, "handlers", [])
    patch.setattr(logger, "propagate", False)
