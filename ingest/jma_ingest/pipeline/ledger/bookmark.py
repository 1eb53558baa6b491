"""A bookmark says how far a bundle has been read."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Self

from jma_ingest.formats.bundles.container import Member
from jma_ingest.pipeline.outcome import SETTLED, Outcome, State
from jma_ingest.stores.writing.receipt import Receipt


@dataclass
class Bookmark:
    arrival: int
    """The bundle arrived at this time. A member with a later time is treated as having this one."""
    settled: int = 0
    """Bit `n` is set if the member with the number `n` need not be read again."""
    any_superseded: bool = False
    stores: dict[str, str] = field(default_factory=dict)
    left_out: set[str] = field(default_factory=set)
    receipts: dict[str, Receipt] = field(default_factory=dict)
    """Each store's receipt names the last field that the bundle brought to it."""

    def add(self, number: int, outcome: Outcome) -> None:
        """Note what became of the member with this number."""
        if outcome.state in SETTLED:
            self.settled |= 1 << number
        if outcome.state is State.SUPERSEDED:
            self.any_superseded = True
        self.stores |= outcome.stores
        self.left_out |= outcome.left_out
        self.receipts |= outcome.file_receipts

    def has(self, member: Member) -> bool:
        return bool(self.settled >> member.number & 1)

    def unread(self, members: Sequence[Member]) -> list[Member]:
        return [member for member in members if not self.has(member)]

    def unsettle(self, numbers: Iterable[int]) -> None:
        """Have the members with these numbers read again."""
        for number in numbers:
            self.settled &= ~(1 << number)

    def encode(self) -> str:
        """Return the JSON that the ledger keeps. Its keys are part of the ledger's format."""
        return json.dumps(
            {
                "stamp": self.arrival,
                "settled": hex(self.settled),
                "any_superseded": self.any_superseded,
                "stores": self.stores,
                "left_out": sorted(self.left_out),
                "witnesses": self.receipts,
            }
        )

    @classmethod
    def decode(cls, text: str) -> Self:
        found = json.loads(text)
        return cls(
            arrival=found["stamp"],
            settled=int(found["settled"], 16),
            any_superseded=found["any_superseded"],
            stores=found["stores"],
            left_out=set(found["left_out"]),
            receipts={store: Receipt(*receipt) for store, receipt in found["witnesses"].items()},
        )
