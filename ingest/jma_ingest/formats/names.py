"""JMA's file names, and the forms that users' copies of them take."""

import re
from typing import NamedTuple

from jma_ingest import times

_NAME = re.compile(r"Z__?C_RJTD_(\d{14})_(.+?)(?:\.(?:gz|bz2|xz))*", re.IGNORECASE | re.ASCII)
_COPY_NUMBER = re.compile(r" ?\(\d+\)(?=\.|$)")


class FileName(NamedTuple):
    stamp: str
    tail: str
    """What follows the time, without a compression suffix or a browser's " (1)"."""

    @property
    def time(self) -> int:
        return times.from_parts(
            int(self.stamp[:4]), *(int(self.stamp[at : at + 2]) for at in range(4, 14, 2))
        )

    @property
    def is_tar(self) -> bool:
        return self.tail.lower().endswith((".tar", ".tgz"))


def parse_name(name: str) -> FileName | None:
    match = _NAME.fullmatch(_COPY_NUMBER.sub("", name))
    return FileName(match[1], match[2]) if match else None


def oldest_first(path: str) -> tuple[str, str]:
    """A sort key under which a backfill only ever appends."""
    name = parse_name(path.rpartition("/")[2])
    return name.stamp if name else "", path


def is_temporary(name: str) -> bool:
    """A name that rsync, an SFTP client or a browser uses until the transfer is complete."""
    return name.startswith(".") or name.lower().endswith(
        (".part", ".filepart", ".partial", ".tmp", ".crdownload")
    )
