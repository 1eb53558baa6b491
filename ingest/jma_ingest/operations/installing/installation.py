"""Find out where this installation lies, and whether the hardened units can see it there."""

import os
import stat
import sys
from collections.abc import Iterator
from importlib.metadata import files
from pathlib import Path
from typing import NamedTuple

_NAME = "jma-ingest"
_HOMES = ("/home", "/root", "/run/user")  # ProtectHome hides these folders from a unit.
_TEMPORARY = ("/tmp", "/var/tmp")  # PrivateTmp replaces these with empty ones.


class Installation(NamedTuple):
    program: tuple[str, ...]
    """These words run jma-ingest."""
    folder: Path
    """The settings and the job are in this folder."""

    def needs_homes(self) -> bool:
        """Say whether the units must be let into the home folders."""
        return any(_containing_folder(path, _HOMES) for path in self._needed_paths())

    def obstacles(self) -> list[str]:
        """Return a sentence for each thing that would keep the units from running."""
        found: dict[Path, str] = {}
        for path in self._needed_paths():
            if folder := _containing_folder(path, _TEMPORARY):
                found.setdefault(folder, f"the units cannot see {path}, as they have a {folder} of their own")
            elif closed := _closed_folder(path):
                found.setdefault(
                    closed, f"the user {_NAME} must reach {path}, but {closed} is closed to others"
                )
        return list(found.values())

    def _needed_paths(self) -> Iterator[Path]:
        """Yield the folder, the program, its Python and its code, both as named and with links followed."""
        for path in (
            self.folder,
            self.program[0],
            sys.executable,
            sys.base_prefix,
            Path(__file__).parents[2],
        ):
            yield Path(path)
            yield Path(os.path.realpath(path))


def this_installation(folder: Path) -> Installation:
    # ".." cannot simply be cut out of a path, since it may follow a link.
    absolute = os.path.realpath(folder) if ".." in folder.parts else os.path.abspath(folder)
    return Installation(_program(), Path(absolute))


def _program() -> tuple[str, ...]:
    """Find the program that was run, or under `python -m` the one that was installed with this package."""
    installed = (str(file.locate()) for file in files(_NAME) or () if file.name == _NAME)
    for path in (sys.argv[0], *installed):
        if os.path.basename(path) == _NAME and os.path.isfile(path) and os.access(path, os.X_OK):
            return (os.path.realpath(path),)
    return sys.executable, "-m", "jma_ingest"


def _containing_folder(path: Path, folders: tuple[str, ...]) -> Path | None:
    return next((Path(folder) for folder in folders if path.is_relative_to(folder)), None)


def _closed_folder(path: Path) -> Path | None:
    """Return the first folder on the way to a path that only its owner and its group may enter."""
    for folder in (*reversed(path.parents), path):
        if os.path.isdir(folder) and not folder.stat().st_mode & stat.S_IXOTH:
            return folder
    return None
