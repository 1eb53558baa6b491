"""Report how far a read has come, as a share of the whole."""

from collections.abc import Callable

Advance = Callable[[float], None]
"""Some work calls this with each further share of itself that is done. The shares add up to 1."""


def unreported(share: float) -> None:
    """Act as an `Advance` that nobody watches."""


def part_of(advance: Advance, share: float) -> Advance:
    """Return the `Advance` for a part of some work, given the share of the whole that the part is."""
    return lambda done: advance(done * share)
