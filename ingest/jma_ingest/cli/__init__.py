"""The command line. Commands import what they need when they run, so that each starts quickly."""

import errno
import gc
import logging
import os
import sys
from contextlib import suppress
from typing import Annotated

import typer

from jma_ingest.cli import checking, exporting, fetching, pictures, tables, writing
from jma_ingest.cli.console import set_up_logging, set_up_output
from jma_ingest.cli.help import add_command

log = logging.getLogger(__name__)

app = typer.Typer(no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (
    *(writing.demo, fetching.fetch, writing.load, writing.watch),
    *(tables.point, tables.area, pictures.plot, exporting.export, writing.series),
    *(checking.status, checking.verify, checking.repair, writing.retry, writing.extend, writing.prune),
    *(checking.inspect, checking.products),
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
    _leave_ascii()
    # Imports and a file's index make many objects that live long, so collect less often, and not at exit.
    gc.set_threshold(200_000, 20, 20)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # we do no linear algebra; its threads would only spin
    set_up_output()
    set_up_logging("plain")
    try:
        try:
            app(prog_name="jma-ingest")
        finally:
            sys.stdout.flush()
    except Exception as error:
        sys.exit(_explain(error))
    finally:
        gc.freeze()


def _leave_ascii() -> None:
    """Start again in UTF-8 mode. Python fixes the encoding of paths as it starts, for every library."""
    if sys.getfilesystemencoding() == "ascii" and sys.executable and "utf8" not in sys._xoptions:
        with suppress(OSError):
            os.execv(sys.executable, [sys.executable, "-X", "utf8", *sys.orig_argv[1:]])


def _explain(error: Exception) -> int:
    """The exit status. Anything unforeseen is a fault of ours, and keeps its traceback."""
    from jma_config.values import SettingsError
    from jma_ingest.errors import BusyError, DeliveryError, StorageError, StoreError

    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EPIPE):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python tries again at exit
        if error.errno != errno.EPIPE:
            log.error("cannot write the output: %s", error.strerror)
        return 1
    if not isinstance(error, SettingsError | BusyError | DeliveryError | StorageError | StoreError):
        raise error
    log.error("%s", error)
    return 2 if isinstance(error, SettingsError | BusyError) else 1
