"""Split `s3://bucket/prefix` into its parts.

Such a location looks like a URL but is not one. As in the AWS command line, the prefix is taken exactly as
written, so `#`, `?` and `%20` are ordinary characters in it.
"""

import re
import unicodedata
from typing import NamedTuple

from jma_config.values import SettingsError
from jma_ingest.text import printable


class S3Location(NamedTuple):
    bucket: str
    prefix: str
    """The prefix has no slash at either end, and is empty for the root of the bucket."""


def is_meant_for_s3(location: str) -> bool:
    """Return whether a location starts like one on S3, even with a mistake.

    `pathlib` turns `s3://bucket` into `s3:/bucket`, which must not become a local folder called `s3:`.
    """
    return location.lower().startswith("s3:/")


def parse_s3_location(location: str) -> S3Location:
    """Return the bucket and the prefix, or raise SettingsError if they cannot be used as written."""
    found = re.fullmatch(r"s3://(\w[\w.-]*)(?:/(.*))?", location.rstrip("/"), re.ASCII | re.DOTALL)
    if not found:
        raise SettingsError(f"{printable(location)}: write a location on S3 as s3://bucket/prefix")
    bucket, prefix = found[1], found[2] or ""
    if obstacle := _obstacle_in(prefix):
        raise SettingsError(f"{printable(location)}: a prefix on S3 cannot have {obstacle}")
    return S3Location(bucket, prefix)


def _obstacle_in(prefix: str) -> str | None:
    """Name anything in a prefix that clients or servers would reject, or would turn into another prefix."""
    if prefix and "" in prefix.split("/"):
        return "two slashes in a row"
    if {".", ".."} & set(prefix.split("/")):
        return "a folder called . or .."
    if "\\" in prefix:  # SeaweedFS stores it as a slash, and then lists nothing under the prefix.
        return "a backslash"
    if any(unicodedata.category(character) in ("Cc", "Cs") for character in prefix):
        return "a control character, or bytes that are not text"
    return None
