"""Results go to stdout, while logs and progress bars go to stderr."""

import io
import json
import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

from jma_ingest.text import printable, shortened

if TYPE_CHECKING:
    from rich.progress import Progress

_LONGEST_LINE = 4000

_display: list["Progress"] = []
"""The progress display is kept here while it is open, so that a bar within a bar can join it."""
_held_warnings: list[str] = []
"""These warnings wait until the format of the log is known."""


class _Handler(logging.Handler):
    """Each log record becomes one line of bounded length, whatever a file's name holds."""

    def __init__(self, log_format: str) -> None:
        super().__init__()
        self._as_json = log_format == "json"

    def emit(self, record: logging.LogRecord) -> None:
        timestamp = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(record.created))
        if self._as_json:
            message = shortened(record.getMessage(), _LONGEST_LINE)
            entry = {"time": timestamp, "level": record.levelname.lower(), "message": message}
            line = json.dumps(entry | getattr(record, "details", {}))
        else:
            line = f"{timestamp} {record.levelname} {_one_line(record.getMessage())}"
        try:
            # Look up stderr each time, because a progress bar replaces it to keep lines above the bar.
            sys.stderr.write(f"{line}\n")
            sys.stderr.flush()
        except OSError:
            pass  # A full disk or a closed pipe under the log must not stop ingestion.


def set_up_logging(log_format: str, level: int = logging.INFO) -> None:
    logger = logging.getLogger("jma_ingest")
    logger.handlers = [_Handler(log_format)]
    logger.propagate = False
    logger.setLevel(level)
    release_warnings()


def hold_warning(message: str) -> None:
    """Keep a warning until the log is next set up, so that it has the format that the settings ask for."""
    _held_warnings.append(message)


def release_warnings() -> None:
    """Log the warnings that have been held."""
    while _held_warnings:
        logging.getLogger(__name__).warning("%s", _held_warnings.pop(0))


def set_up_output() -> None:
    """Make stdout spell out the characters that its encoding lacks, as stderr does."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def say(line: object = "") -> None:
    """Print a result as one printable line of bounded length."""
    print(_one_line(line))


def _one_line(text: object) -> str:
    return shortened(printable(text), _LONGEST_LINE)


@contextmanager
def progress(description: str, total: int, *, wanted: bool = True) -> Iterator[Callable[[float], None]]:
    """Show a progress bar if stderr is a terminal, and yield the function that advances it."""
    if not (wanted and sys.stderr.isatty()):
        yield lambda _: None
        return
    with ExitStack() as stack:
        if not _display:
            _display.append(stack.enter_context(_new_display()))
            stack.callback(_display.clear)
        bars = _display[0]
        task = bars.add_task(description, total=total)
        stack.callback(bars.remove_task, task)
        yield lambda steps: bars.advance(task, steps)


@contextmanager
def progress_by_share(description: str, *, wanted: bool = True) -> Iterator[Callable[[float], None]]:
    """Show a progress bar as `progress` does, for work that reports the shares of itself that are done."""
    with progress(description, 100, wanted=wanted) as advance:
        yield lambda share: advance(100 * share)


def _new_display() -> "Progress":
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress, TextColumn

    description = TextColumn("{task.description}", markup=False)  # It may be a file's name.
    _default_description, *other_columns = Progress.get_default_columns()
    columns = (description, *other_columns, MofNCompleteColumn())
    return Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
