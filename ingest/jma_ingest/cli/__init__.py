"""Assemble the command line. Commands import what they need when they run, so each starts quickly."""

import errno
import gc
import logging
import os
import sys
from contextlib import suppress
from copy import copy
from typing import Annotated

import typer

from jma_ingest.cli import (
    checking,
    events,
    exporting,
    fetching,
    installing,
    pictures,
    serving,
    tables,
    writing,
)
from jma_ingest.cli.console import set_up_logging, set_up_output
from jma_ingest.cli.help import add_command
from jma_ingest.cli.tuning import tune_process

log = logging.getLogger(__name__)

app = typer.Typer(no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
# `--help` lists the commands in this order.
for command in (
    writing.demo,
    fetching.fetch,
    writing.load,
    writing.watch,
    events.events,
    serving.serve,
    installing.init,
    tables.point,
    tables.area,
    pictures.plot,
    exporting.export,
    writing.series,
    checking.status,
    checking.verify,
    checking.repair,
    writing.retry,
    writing.extend,
    writing.prune,
    checking.inspect,
    checking.products,
):
    add_command(app, command)


def _show_version(is_asked: bool) -> None:
    if is_asked:
        from jma_ingest.stores.layout.base import FORMAT_VERSION
        from jma_ingest.version import release

        print(f"jma-ingest {release()} (writes format version {FORMAT_VERSION})")
        raise typer.Exit


@app.callback()
def _overview(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the release, and exit."),
    ] = False,
) -> None:
    """Turns the Japan Meteorological Agency's radar and forecast deliveries into Zarr stores."""


def main() -> None:
    """Run the command that the process's arguments name, and exit with its status."""
    _restart_if_ascii()
    tune_process()
    set_up_output()
    set_up_logging("plain")
    try:
        try:
            _app_for(sys.argv[1:])(prog_name="jma-ingest")
        finally:
            sys.stdout.flush()
    except Exception as error:
        sys.exit(_report_failure(error))
    finally:
        gc.freeze()  # This spares the exit a last collection.


def _app_for(arguments: list[str]) -> typer.Typer:
    """Return the app with only the command that the arguments name, or else with all of them.

    Typer works through the options of every command that it has, which would delay each short query.
    """
    named = [command for command in app.registered_commands if [command.name] == arguments[:1]]
    smaller = copy(app)
    smaller.registered_commands = named or app.registered_commands
    return smaller


def _restart_if_ascii() -> None:
    """Start again in UTF-8 mode if paths are encoded as ASCII.

    Python fixes that encoding for every library as it starts, so it cannot be changed later.
    """
    if sys.getfilesystemencoding() == "ascii" and sys.executable and "utf8" not in sys._xoptions:
        with suppress(OSError):
            os.execv(sys.executable, [sys.executable, "-X", "utf8", *sys.orig_argv[1:]])


def _report_failure(error: Exception) -> int:
    """Log an error and return the exit status for it.

    Anything unforeseen is a fault of ours, and is raised again so that it keeps its traceback.
    """
    from jma_config.values import SettingsError
    from jma_ingest.errors import BusyError, CursorError, DeliveryError, JobError, StorageError, StoreError

    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EPIPE):
        # Discard the rest of the output, or Python would try to write it again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if error.errno != errno.EPIPE:
            log.error("cannot write the output: %s", error.strerror)
        return 1
    foreseen = (SettingsError, BusyError, CursorError, DeliveryError, JobError, StorageError, StoreError)
    if not isinstance(error, foreseen):
        raise error
    log.error("%s", error)
    return 2 if isinstance(error, SettingsError | BusyError) else 1
