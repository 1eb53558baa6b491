"""Remember the source that this process's kernels were imported from.

A kernel is compiled at its first call, which may come long after its import. If the package is upgraded in
between, the files on disk no longer describe the code in memory, and that code must not be cached as theirs.
"""

from collections.abc import Iterable
from pathlib import Path

_at_import: dict[Path, bytes | None] = {}


def remember(files: Iterable[Path]) -> None:
    """Note what these files hold now, unless they were noted before."""
    for file in files:
        if file not in _at_import:
            _at_import[file] = _read(file)


def source_of(module: Path) -> bytes | None:
    """Return the text of a module and of this whole package, which holds the helpers that kernels share.

    Return None if any of those files cannot be read, or has changed since it was imported.
    """
    package = Path(__file__).parent
    in_package = [file for file in _at_import.copy() if file.parent == package]
    texts = []
    for file in sorted({module, *in_package}):
        text = _read(file)
        if text is None or text != _at_import.get(file):
            return None
        texts.append(text)
    return b"".join(texts)


def _read(file: Path) -> bytes | None:
    try:
        return file.read_bytes()
    except OSError:
        return None
