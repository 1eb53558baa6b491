"""Work out a delivery's precedence. Of two deliveries for one field, the higher precedence wins.

A precedence is the file's modification time in nanoseconds, with two exceptions. A time that is later than
the file's arrival counts as its arrival. And numbered copies in one folder are kept in the order of their
numbers, so that `NAME (1).bin` beats `NAME.bin`, because an archive that was copied may have lost its times.
The same goes for the corrections that JMA numbers in a file's name.
"""

import os
import time
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import groupby
from pathlib import Path

from jma_ingest.formats.bundles.container import Member
from jma_ingest.formats.delivery import Signature
from jma_ingest.formats.names import (
    SUPERSEDED_RANK,
    copy_rank,
    correction_number,
    name_of_correction,
    names_of_copy,
    oldest_first,
    original_name,
    parse_name,
)
from jma_ingest.stores.writing.update import Ranking

_MOST_COPIES = 1000
_LONGEST_GAP = 2  # The search for copies ends after this many numbers in a row are missing.
_SUPERSEDED_PRECEDENCE = 1
LOWEST_PRECEDENCE = 2
"""No file has a lower precedence than this, unless its name says that it is superseded."""


def arrival_of(path: Path) -> int:
    """Return the time by which a file was here as it now is. Unlike its date, a sender cannot set this."""
    try:
        return _arrival(os.stat(path))
    except OSError:
        return time.time_ns()


def ranking_of(path: Path, signature: Signature) -> Ranking:
    """Return the ranking of a loose file, taking account of the numbered copies beside it."""
    rank = copy_rank(path.name)
    date = signature.modified_ns
    copies = _copies(path, rank, lambda other: names_of_copy(path.name, other))
    precedence = _among_copies(min(date, arrival_of(path)), rank, copies)
    if rank != SUPERSEDED_RANK and (number := correction_number(path.name)) is not None:
        issues = _copies(path, number, lambda other: [name_of_correction(original_name(path.name), other)])
        precedence = _among_copies(precedence, number, issues)
    return ranked(path, precedence, date)


def ranked(path: Path, precedence: int, date: int) -> Ranking:
    """Return the ranking of a loose file whose precedence is known."""
    # A numbered copy would rank higher if it were read again beside an original that has come since.
    is_numbered = copy_rank(path.name) > 0 or bool(correction_number(path.name))
    return Ranking(precedence, date, may_vary=precedence != date or is_numbered)


def member_rankings(members: Sequence[Member], arrival: int) -> dict[int, Ranking]:
    """Return the ranking of each member by its number, given the arrival of their bundle."""

    def time_in_name(member: Member) -> str:
        time_digits, _, _ = oldest_first(member.path)
        return time_digits

    rankings: dict[int, Ranking] = {}
    by_age = sorted(members, key=lambda member: oldest_first(member.path))
    for _, of_one_time in groupby(by_age, time_in_name):
        namesakes: dict[str, list[Member]] = {}
        for member in of_one_time:
            name = parse_name(member.name)
            namesakes.setdefault(name_of_correction(name.tail, 0).lower() if name else "", []).append(member)
        for rivals in namesakes.values():
            rankings |= _rivals_rankings(rivals, arrival)
    return rankings


def _rivals_rankings(rivals: Sequence[Member], arrival: int) -> dict[int, Ranking]:
    """Rank the members whose names have the same time and tail, and so compete for the same fields."""
    future = sorted({member.modified_ns for member in rivals if member.modified_ns > arrival})

    def original(member: Member) -> tuple[str, str]:
        """Return the folder and the name that a member shares with its numbered copies."""
        return member.path.removesuffix(member.name), original_name(member.name)

    def own_time(member: Member) -> int:
        """Return a member's time. Those in the future all count as the arrival, but keep their order."""
        later = len(future) - bisect_right(future, member.modified_ns)
        return min(member.modified_ns, arrival - later)

    copies: dict[tuple[str, str], dict[int, int]] = {}
    for member in rivals:
        if member.size and (rank := copy_rank(member.name)) != SUPERSEDED_RANK:
            copies.setdefault(original(member), {})[rank] = max(own_time(member), LOWEST_PRECEDENCE)
    issues = {correction_number(member.name) or 0: own_time(member) for member in rivals if member.size}
    rankings = {}
    for member in rivals:
        rank = copy_rank(member.name)
        times_by_rank = copies.get(original(member), {})
        others = [(other, their_time) for other, their_time in times_by_rank.items() if other != rank]
        precedence = _among_copies(own_time(member), rank, others)
        if rank != SUPERSEDED_RANK and (number := correction_number(member.name)) is not None:
            precedence = _among_copies(
                precedence, number, [each for each in issues.items() if each[0] != number]
            )
        if member.zoneless_date is None:
            may_vary = precedence != member.modified_ns
            rankings[member.number] = Ranking(precedence, member.modified_ns, may_vary)
        else:  # Its time depends on the zone of whoever reads it.
            rankings[member.number] = Ranking(precedence, member.zoneless_date, may_vary=True)
    return rankings


def _among_copies(own_time: int, rank: int, copies: Iterable[tuple[int, int]]) -> int:
    """Return a precedence that is above the copies with lower numbers and below those with higher ones."""
    if rank == SUPERSEDED_RANK:
        return _SUPERSEDED_PRECEDENCE
    precedence = own_time
    for other, their_time in copies:
        bound = their_time + rank - other
        precedence = max(precedence, bound) if other < rank else min(precedence, bound)
    return max(precedence, LOWEST_PRECEDENCE)


def _copies(path: Path, own_rank: int, names_of: Callable[[int], Iterable[str]]) -> Iterator[tuple[int, int]]:
    """Yield the number and time of each copy, lowest number first.

    `names_of` gives the possible names for a number. They are tried one by one, since listing the folder can
    take seconds.
    """
    highest = own_rank
    folder = os.path.dirname(path)
    for rank in range(max(0, own_rank - _MOST_COPIES), own_rank + _MOST_COPIES):
        if rank > highest + _LONGEST_GAP:
            return
        if rank == own_rank:
            continue
        for name in names_of(rank):
            try:
                status = os.stat(f"{folder}/{name}")
            except OSError:
                continue
            if status.st_size:
                highest = max(highest, rank)
                yield rank, min(Signature.of(status).modified_ns, _arrival(status))


def _arrival(status: os.stat_result) -> int:
    """Return the time of a file's last change, or the present if that time is missing or in the future.

    Some file systems give no such time, and a server's clock may be ahead of ours.
    """
    now = time.time_ns()
    return min(status.st_ctime_ns, now) if status.st_ctime_ns > 0 else now
