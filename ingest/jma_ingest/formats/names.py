"""Parse JMA's file names, and the forms that users' copies of them take.

A second download of `NAME.bin` is called `NAME (1).bin` by a browser, and `NAME.bin.1` by wget. Both are
copies of rank 1, and have the same original name. A file that is marked `(superseded)` ranks below the
original.

A few products have a correction mark of JMA's own, which is part of the tail: `NJ000n00` is the first issue,
and `NJ000c01` its first correction.
"""

import re
from functools import lru_cache
from typing import NamedTuple

from jma_ingest import times

_COMPRESSIONS = ("gz", "bz2", "xz")
_COMPRESSED = rf"(?:\.(?:{'|'.join(_COMPRESSIONS)}))*"
_NAME = re.compile(rf"(?:Z__?|W_.+?[_,])C_RJTD_(\d{{14}})_(.+?){_COMPRESSED}", re.IGNORECASE | re.ASCII)
_BROWSERS_MARK = r" ?\((?:(\d+)|superseded(?: \d+)?)\)(?=\.|$)"
_WGETS_MARK = rf"\.([1-9]\d{{0,2}})(?={_COMPRESSED}$)"
_COPY_NUMBER = re.compile(f"{_BROWSERS_MARK}|{_WGETS_MARK}", re.ASCII)
_ARCHIVE = re.compile(rf".*\.(?:zip|tgz|tbz2?|txz|tar{_COMPRESSED})", re.IGNORECASE | re.DOTALL)
CORRECTION_MARK = re.compile(r"(?<=_NJ\d{3})(?:n00|c\d\d)(?=[_.])", re.IGNORECASE | re.ASCII)
SUPERSEDED_RANK = -1


class FileName(NamedTuple):
    time_digits: str
    tail: str
    """The tail is what follows the time, without a compression suffix or a copy's number."""

    @property
    def time(self) -> int:
        year = int(self.time_digits[:4])
        month_to_second = [int(self.time_digits[at : at + 2]) for at in range(4, 14, 2)]
        return times.from_parts(year, *month_to_second)

    @property
    def is_tar(self) -> bool:
        return self.tail.lower().endswith((".tar", ".tgz"))


@lru_cache(maxsize=16)
def parse_name(name: str) -> FileName | None:
    """Return the time and the tail of a file's name, or None if it is not named as JMA names files."""
    match = _NAME.fullmatch(original_name(name))
    return FileName(match[1], match[2]) if match else None


@lru_cache(maxsize=16)
def original_name(name: str) -> str:
    """Return a name without any suffix that marks a copy, such as " (1)" or ".1"."""
    return _COPY_NUMBER.sub("", name)


def copy_rank(name: str) -> int:
    """Return 0 for an original, n for "name (n)" or "name.n", and SUPERSEDED_RANK for a superseded file."""
    numbers = [mark[1] or mark[2] for mark in _COPY_NUMBER.finditer(name)]
    if not all(numbers):  # Only the mark "superseded" captures no number.
        return SUPERSEDED_RANK
    return sum(int(number[:9]) for number in numbers)


def marked_name(name: str, mark: object) -> str:
    """Return the original's name, with "(mark)" before its extensions."""
    stem, dot, extensions = original_name(name).partition(".")
    return f"{stem} ({mark}){dot}{extensions}"


def names_of_copy(name: str, rank: int) -> set[str]:
    """Return the names that we, a browser or wget would give to a file's copy of this rank."""
    original = original_name(name)
    if rank == 0:
        return {original}
    names = {f"{original}.{rank}"}
    for stem, dot, rest in (original.partition("."), original.rpartition(".")):
        names.add(f"{stem} ({rank}){dot}{rest}")
        names.add(f"{stem}({rank}){dot}{rest}")
    stem, _, suffix = original.rpartition(".")
    if suffix in _COMPRESSIONS:
        names.add(f"{stem}.{rank}.{suffix}")
    return names


def correction_number(name: str) -> int | None:
    """Return the number in a name's correction mark, which is 0 for a first issue, or None if it has none."""
    mark = CORRECTION_MARK.search(name)
    return int(mark[0][1:]) if mark else None


def name_of_correction(name: str, number: int) -> str:
    """Return a name with another number in its correction mark. A name that has no mark stays as it is."""
    return CORRECTION_MARK.sub(f"c{number:02}" if number else "n00", name)


def oldest_first(path: str) -> tuple[str, int, str]:
    """Return a sort key under which a backfill only ever appends, and a correction follows its original.

    The key is the time in the name, the number of the copy or correction, and the path. A name without a time
    sorts first.
    """
    file_name = path.rpartition("/")[2]
    name = parse_name(file_name)
    time_digits = name.time_digits if name else ""
    return time_digits, copy_rank(file_name) + (correction_number(file_name) or 0), path


def is_named_as_archive(name: str) -> bool:
    return bool(_ARCHIVE.fullmatch(original_name(name)))


def is_litter(name: str) -> bool:
    """Tell whether this is a file that macOS or Windows adds to a folder, or to an archive of it."""
    return name.startswith("._") or name.lower() in (".ds_store", "thumbs.db", "desktop.ini")


def is_temporary(name: str) -> bool:
    """Tell whether rsync, an SFTP client or a browser uses this name until a transfer is complete."""
    return name.startswith(".") or name.lower().endswith(
        (".part", ".filepart", ".partial", ".tmp", ".crdownload")
    )
