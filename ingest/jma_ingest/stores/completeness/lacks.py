"""Describe what a run lacks, for people and for programs."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

from jma_config.values import format_duration
from jma_ingest.times import HOUR

Label = TypeVar("Label", int, float)


@dataclass
class Lacks:
    """What one run lacks is listed both as labels and as `phrases` for the user."""

    leads: list[int] = field(default_factory=list)
    members: list[int] = field(default_factory=list)
    variables: list[str] = field(default_factory=list)
    levels: list[float] = field(default_factory=list)
    regions: list[int] = field(default_factory=list)
    phrases: list[str] = field(default_factory=list)

    def as_json(self) -> dict[str, Any]:
        """Return the `lacks` of an event, which has a key only for what is lacking."""
        listed: dict[str, Sequence[object]] = {
            "leads": list(map(format_duration, self.leads)),
            "members": self.members,
            "variables": self.variables,
            "levels": self.levels,
            "regions": self.regions,
        }
        return {key: labels for key, labels in listed.items() if labels}


class Judgement(NamedTuple):
    """A judgement says whether a run is complete, by which rule, and what it lacks if it is not."""

    is_complete: bool
    rule: str | None
    """The rule is "reach", "earlier runs" or "catalog". It is None if none of them applies."""
    lacks: Lacks


def in_hours(lead: int) -> str:
    return format_duration(lead) if lead % HOUR else f"{lead // HOUR}h"


def ranges(labels: Iterable[Label], axis: Sequence[Label], show: Callable[[Label], str]) -> str:
    """List labels, joining those that are neighbours on their axis, as in "-25 to -13, 7"."""
    groups: list[list[int]] = []
    for position in map(axis.index, labels):
        if groups and position == groups[-1][-1] + 1:
            groups[-1].append(position)
        else:
            groups.append([position])
    texts = []
    for first, *rest in groups:
        texts.append(f"{show(axis[first])} to {show(axis[rest[-1]])}" if rest else show(axis[first]))
    return ", ".join(texts)
