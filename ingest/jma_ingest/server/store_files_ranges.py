"""Decide what to answer to a request that has conditions or a range, as RFC 9110 lays down.

Our files have an ETag and no date, because a file can be replaced twice within a second. So the conditions on
dates are passed over, and an `If-Range` that gives a date never holds.
"""

import re
from typing import NamedTuple

from fastapi import HTTPException
from starlette.datastructures import Headers

_ENTITY_TAG = re.compile(r'(?:W/)?"[^"]*"')
_MOST_DIGITS = 19
"""A number with this many digits lies beyond the end of any file."""


class Selection(NamedTuple):
    """A selection has the status of an answer, and the bytes of the file that the answer describes."""

    status: int
    start: int
    stop: int


def select(method: str, headers: Headers, tag: str, size: int) -> Selection:
    """Return what to send of a file with this ETag and size. Raise HTTPException for a 412 or a 416."""
    if "if-match" in headers and not {"*", tag} & _tags_in(headers, "if-match"):
        raise HTTPException(412, "the file has been replaced since that ETag was given")
    if {"*", tag, f"W/{tag}"} & _tags_in(headers, "if-none-match"):
        return Selection(304, 0, 0)
    unit, _, listed = headers.get("range", "").partition("=")
    ranges = [each.strip() for each in listed.split(",") if each.strip()]
    has_range = method == "GET" and unit.lower() == "bytes" and headers.get("if-range", tag) == tag
    # A server may answer several ranges with the whole file.
    if not has_range or len(ranges) > 1:
        return Selection(200, 0, size)
    return _select_range("".join(ranges), size)


def _tags_in(headers: Headers, name: str) -> set[str]:
    text = ",".join(headers.getlist(name))
    return {"*"} if text.strip() == "*" else set(_ENTITY_TAG.findall(text))


def _select_range(text: str, size: int) -> Selection:
    """Return the selection for one range, such as `0-99`, `100-`, or `-100` for the last 100 bytes."""
    if re.fullmatch(r"[0-9]*-[0-9]*", text):
        first, last = map(_number, text.split("-"))
        if first is None and last:
            # No range can describe the end of an empty file.
            return Selection(206 if size else 200, max(size - last, 0), size)
        if first is not None and first < size and (last is None or first <= last):
            return Selection(206, first, size if last is None else min(last + 1, size))
    raise HTTPException(
        416, f"that is no range of this file's {size} bytes", {"Content-Range": f"bytes */{size}"}
    )


def _number(digits: str) -> int | None:
    """Return the number, or None without digits. One of absurd length is cut, since `int` would refuse it."""
    return int(digits.lstrip("0")[:_MOST_DIGITS] or "0") if digits else None
