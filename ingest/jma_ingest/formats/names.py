"""JMA's file names, and the forms that users' copies of them take."""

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
SUPERSEDED_RANK = -1


class FileName(NamedTuple):
    time_digits: str
    tail: str
    """What follows the time, without a compression suffix or a copy's number."""

    @property
    def time(self) -> int:
        return times.from_parts(
            int(self.time_digits[:4]), *(int(self.time_digits[at : at + 2]) for at in range(4, 14, 2))
        )

    @property
    def is_tar(self) -> bool:
        return self.tail.lower().endswith((".tar", ".tgz"))


@lru_cache(maxsize=16)
def parse_name(name: str) -> FileName | None:
    match = _NAME.fullmatch(original_name(name))
    return FileName(match[1], match[2]) if match else None


@lru_cache(maxsize=16)
def original_name(name: str) -> str:
    return _COPY_NUMBER.sub("", name)


def copy_rank(name: str) -> int:
    """0 for an original, and n for "name (n)" or "name.n". One marked as superseded comes before both."""
    numbers = [mark[1] or mark[2] for mark in _COPY_NUMBER.finditer(name)]
    return sum(int(number[:9]) for number in numbers) if all(numbers) else SUPERSEDED_RANK


def marked_name(name: str, mark: object) -> str:
    """The original's name, with "(mark)" before its extensions."""
    stem, dot, extensions = original_name(name).partition(".")
    return f"{stem} ({mark}){dot}{extensions}"


def names_of_copy(name: str, rank: int) -> set[str]:
    """What we, a browser or wget would call a file's copy of that rank."""
    original = original_name(name)
    if rank == 0:
        return {original}
    splits = {original.partition("."), original.rpartition(".")}
    names = {f"{stem}{space}({rank}){dot}{rest}" for stem, dot, rest in splits for space in (" ", "")}
    stem, _, suffix = original.rpartition(".")
    if suffix in _COMPRESSIONS:
        names.add(f"{stem}.{rank}.{suffix}")
    return names | {f"{original}.{rank}"}


def oldest_first(path: str) -> tuple[str, int, str]:
    """A sort key under which a backfill only ever appends, and a correction follows its original."""
    name = parse_name(file_name := path.rpartition("/")[2])
    return name.time_digits if name else "", copy_rank(file_name), path


def is_named_as_archive(name: str) -> bool:
    return bool(_ARCHIVE.fullmatch(original_name(name)))


def is_litter(name: str) -> bool:
    """What macOS and Windows add to a folder, or to an archive of it."""
    return name.startswith("._") or name.lower() in (".ds_store", "thumbs.db", "desktop.ini")


def is_temporary(name: str) -> bool:
    """A name that rsync, an SFTP client or a browser uses until the transfer is complete."""
    return name.startswith(".") or name.lower().endswith(
        (".part", ".filepart", ".partial", ".tmp", ".crdownload")
    )
