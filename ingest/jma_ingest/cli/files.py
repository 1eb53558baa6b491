"""Write a command's output so that it appears only once it is whole."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from typer import BadParameter


@contextmanager
def written(path: Path) -> Iterator[Path]:
    """Yield a temporary path to write to, and rename the file to `path` only once it is whole."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with _explaining(path):
            partial.touch()
            yield partial
            partial.replace(path)
    finally:
        if os.path.exists(partial):  # Unlike `Path.exists`, this takes a name that is too long.
            partial.unlink()


@contextmanager
def written_folder(path: Path) -> Iterator[Path]:
    """Yield a temporary path for a folder, which replaces any folder at `path` only once it is whole."""
    with _explaining(path):
        scratch = Path(tempfile.mkdtemp(prefix=".export-", suffix=".partial", dir=path.parent))
        try:
            yield scratch / "new"
            if path.exists():
                path.rename(scratch / "old")
            (scratch / "new").rename(path)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)


@contextmanager
def _explaining(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise BadParameter(f"cannot write {path}: {error.strerror}", param_hint="-o") from None
