"""Open the files that make up a layer in the same way, whether they are loose or in a zip."""

import shutil
import zipfile
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import IO, NamedTuple

from jma_config.values import SettingsError
from jma_ingest.formats.zip_members import open_member
from jma_ingest.text import decode_text

NOT_GIS = "not GeoJSON, TopoJSON, KML, a GeoPackage, a Shapefile's .shp, or a zip of one"

_ZIP_ENCRYPTED_FLAG = 0x1
_ZIP_UTF8_FLAG = 0x800
_ALWAYS_UNPACKED_BYTES = 16 * 2**20
_HIGHEST_RATIO = 1000


class File(NamedTuple):
    """A file is one on the disk, or a member of a zip."""

    open: Callable[[], IO[bytes]]
    path: Path
    """This is the file itself, or the zip that holds it."""
    members: tuple[zipfile.ZipInfo, ...] = ()
    """These lead from `path` to the file. There are two for the KML in a KMZ that is itself zipped."""

    def head(self, size: int) -> bytes:
        with self.open() as file:
            return file.read(size)

    def content(self) -> bytes:
        with self.open() as file:
            # Read in pieces, since one whole read would inflate all of a member, whatever size the zip lists.
            return b"".join(iter(partial(file.read, 2**20), b""))

    def copy_to(self, target: Path) -> Path:
        with self.open() as source, target.open("wb") as copy:
            shutil.copyfileobj(source, copy)
        return target


def files_beside(path: Path) -> dict[str, File]:
    """Return a file with those that may belong to it: a Shapefile's other parts, or a GeoPackage's log."""
    beside = [other for other in path.parent.iterdir() if other.stem == path.stem]
    return {file.name: File(partial(_open, file), file) for file in (*beside, Path(f"{path}-wal"), path)}


def _open(path: Path) -> IO[bytes]:
    return path.open("rb")


def files_within(archive: zipfile.ZipFile, zip_file: File) -> dict[str, File]:
    """Return the members of `archive` by their names. The archive was opened from `zip_file`."""
    files = {}
    for member in archive.infolist():
        if member.flag_bits & _ZIP_ENCRYPTED_FLAG:
            raise SettingsError("the zip has a password; unpack it first")
        members = (*zip_file.members, member)
        files[member_name(member)] = File(partial(_open_zipped, archive, members), zip_file.path, members)
    return files


def member_name(member: zipfile.ZipInfo) -> str:
    """Return a member's name. Windows writes names in Shift_JIS, and does not say so."""
    if not member.flag_bits & _ZIP_UTF8_FLAG:
        with suppress(UnicodeError):
            return decode_text(member.filename.encode("cp437"))
    return member.filename


def _open_zipped(archive: zipfile.ZipFile, members: tuple[zipfile.ZipInfo, ...]) -> IO[bytes]:
    """Open the last member, unless it is out of all proportion to the zip. Shapes are read into memory."""
    stored_size = min(member.compress_size for member in members)
    if members[-1].file_size > max(_ALWAYS_UNPACKED_BYTES, _HIGHEST_RATIO * stored_size):
        raise SettingsError(f"the zip expands more than {_HIGHEST_RATIO:,} times; unpack it first")
    return open_member(archive, members[-1])


def text_and_encoding(content: bytes) -> tuple[str, str]:
    """Return the text of a file in UTF-8, UTF-16 or Shift_JIS, and the name of its encoding for `iconv`."""
    with suppress(UnicodeDecodeError):
        return content.decode("utf-8-sig"), "UTF-8"
    try:
        return decode_text(content), "UTF-16" if content[0] >= 0xFE else "CP932"
    except UnicodeDecodeError:
        raise SettingsError("its text is neither UTF-8 nor Shift_JIS") from None
