"""A demo works in a folder of its own, and never touches an installation's files."""

import fcntl
import os
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

from jma_config.settings import ENV_PREFIX
from jma_config.values import SettingsError

_MARKER = "SYNTHETIC.txt"


@contextmanager
def claimed(folder: Path) -> Iterator[tuple[Path, Path]]:
    """Yield the paths of an empty inbox and of the stores. Clear only what an earlier demo made."""
    inbox, stores = folder / "inbox", folder / "stores"
    with ExitStack() as stack:
        try:
            if not (folder / _MARKER).exists() and (inbox.exists() or stores.exists()):
                raise SettingsError(
                    f"{folder} has an inbox or stores that the demo did not make; name another folder"
                )
            folder.mkdir(parents=True, exist_ok=True)
            marker = stack.enter_context((folder / _MARKER).open("w"))
            marker.write(
                "`jma-ingest demo` generated this inbox and these stores. Its next run replaces them.\n"
            )
            marker.flush()
            if _is_locked_by_another(marker):
                raise SettingsError(f"another demo is running in {folder}; stop it, or name another folder")
            for old in (inbox, stores):
                shutil.rmtree(old, ignore_errors=True)
            inbox.mkdir()
        except OSError as error:
            raise SettingsError(f"{folder}: {error.strerror}") from None
        yield inbox, stores


def _is_locked_by_another(marker: IO[str]) -> bool:
    """Lock the marker if that can be done. On a file system without locks, the demo goes on without one."""
    with suppress(OSError):
        try:
            fcntl.flock(marker, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
    return False


def environment_without_settings() -> dict[str, str]:
    """An installation's own settings must not send generated data to its archive or its ledger."""
    return {name: value for name, value in os.environ.items() if not name.startswith(ENV_PREFIX)}
