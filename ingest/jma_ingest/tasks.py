"""Run work on a pool or in the background, and space out further tries."""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, wait
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")
Progress = Callable[[str, int], AbstractContextManager[Callable[[int], None]]]
"""A `Progress` opens a bar with a description and a total, and yields the function that advances it."""


class Inline(Executor):
    """An inline executor runs each task at once, in the thread that submits it."""

    def submit(self, function: Callable[..., Result], /, *arguments: Any, **_: Any) -> Future[Result]:
        future: Future[Result] = Future()
        try:
            future.set_result(function(*arguments))
        except Exception as error:
            future.set_exception(error)
        return future


def run_all(pool: Executor, function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Call a function for each item on a pool, and return the results in order.

    Unlike `pool.map`, this leaves no task running when it raises an error, so the caller can safely clean up.
    """
    futures = [pool.submit(function, item) for item in items]
    try:
        return [future.result() for future in futures]
    finally:
        already_started = [future for future in futures if not future.cancel()]
        wait(already_started)


def in_background(function: Callable[[], Result]) -> Future[Result]:
    """Start work that the caller may stop waiting for.

    Unlike a pool's, its thread does not delay our exit.
    """
    future: Future[Result] = Future()

    def run() -> None:
        try:
            future.set_result(function())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, name="background", daemon=True).start()
    return future


def backoff(first: float = 0.5, longest: float = 30.0) -> Iterator[float]:
    """Yield the seconds to wait before each further try, doubling from `first` up to `longest`."""
    delay = first
    while True:
        yield delay
        delay = min(delay * 2, longest)


def no_progress(description: str, total: int) -> AbstractContextManager[Callable[[int], None]]:
    """Act as a `Progress` that shows nothing."""
    return nullcontext(lambda _: None)
