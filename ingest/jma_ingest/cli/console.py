"""Results go to stdout; logs and progress to stderr."""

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
"""The one that is open. A bar within a bar joins it."""


class _Handler(logging.Handler):
    """One line of bounded length for each record, whatever a file's name holds."""

    def __init__(self, log_format: str) -> None:
        super().__init__()
        self._as_json = log_format == "json"

    def emit(self, record: logging.LogRecord) -> None:
        precedence = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(record.created))
        if self._as_json:
            message = shortened(record.getMessage(), _LONGEST_LINE)
            entry = {"time": precedence, "level": record.levelname.lower(), "message": message}
            line = json.dumps(entry | getattr(record, "details", {}))
        else:
            line = f"{precedence} {record.levelname} {_one_line(record.getMessage())}"
        try:
            # Looked up each time: a progress bar puts its own in place, to keep lines above it.
            sys.stderr.write(f"{line}\n")
            sys.stderr.flush()
        except OSError:
            pass  # a full disk or a closed pipe under the log must not stop ingestion


def set_up_logging(log_format: str, level: int = logging.INFO) -> None:
    logger = logging.getLogger("jma_ingest")
    logger.handlers, logger.propagate = [_Handler(log_format)], False
    logger.setLevel(level)


def set_up_output() -> None:
    """What stdout's encoding lacks is spelled out, as it is on stderr."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def say(line: object = "") -> None:
    print(_one_line(line))


def _one_line(text: object) -> str:
    return shortened(printable(text), _LONGEST_LINE)


@contextmanager
def progress(description: str, total: int, *, wanted: bool = True) -> Iterator[Callable[[int], None]]:
    """Yields the function that advances the bar. There is a bar only on a terminal."""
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


def _new_display() -> "Progress":
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress, TextColumn

    description = TextColumn("{task.description}", markup=False)  # it may be a file's name
    columns = (description, *Progress.get_default_columns()[1:], MofNCompleteColumn())
    return Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
