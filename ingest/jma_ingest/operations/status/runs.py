"""What a run lacks. Sites take different parts of the feed, so it is held against the runs before it."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from itertools import groupby, product
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from jma_config.values import format_duration
from jma_ingest.errors import DamageError
from jma_ingest.stores.layout.arrays import MANIFEST
from jma_ingest.stores.layout.base import Slot
from jma_ingest.stores.runs.reading import RunsReader, present_in_run
from jma_ingest.times import DAY, HOUR

# Two runs in seven of the global ensemble go further than the rest, and must not become the standard.
_EARLIER_RUNS = 5

Label = TypeVar("Label", int, float)
Fields = NDArray[np.bool_]
"""(lead, variable, level, member)"""


@dataclass
class Lacks:
    run: int
    compared: bool
    """With earlier runs. Without any, these are only the holes within the run itself."""
    leads: list[int] = field(default_factory=list)
    members: list[int] = field(default_factory=list)
    variables: list[str] = field(default_factory=list)
    levels: list[float] = field(default_factory=list)
    phrases: list[str] = field(default_factory=list)


def what_lacks(reader: RunsReader, run: int, arrived: NDArray[np.int64], every: int) -> Lacks:
    """Runs less than `every` apart come in the same files, and so say nothing about each other."""
    layout, geometry = reader.layout, reader.layout.geometry
    earlier = arrived[(arrived <= run - every) & ((run - arrived) % DAY == 0)][-_EARLIER_RUNS:].tolist()
    names = [name for name in layout.variables if not layout.is_derived(name)]
    found = _fields_of(reader, run, names)
    if earlier:
        usual = 2 * sum(_fields_of(reader, other, names).astype(np.int8) for other in earlier) > len(earlier)
    else:
        usual = _without_holes(reader, found, names)
    lacking = np.asarray(usual & ~found)

    def explained(axis: int, others: tuple[int, ...]) -> list[int]:
        """Where along an axis a slice is lacking whole. That part is then accounted for."""
        whole = lacking.any(others, keepdims=True) & ~found.any(others, keepdims=True)
        lacking[...] &= ~whole
        return sorted(set(np.nonzero(whole)[axis].tolist()))

    lacks = Lacks(run, compared=bool(earlier))
    lacks.leads = [layout.leads[at] for at in explained(0, (1, 2, 3))]
    lacks.members = [geometry.members[at] for at in explained(3, (1, 2))]
    variables = explained(1, (2, 3))
    lacks.levels = [geometry.levels[at] for at in explained(2, (3,))]
    variables += np.nonzero(lacking)[1].tolist()
    lacks.variables = sorted({names[at] for at in variables})
    listed = {
        "leads": ranges(lacks.leads, layout.leads, _in_hours),
        "members": ranges(lacks.members, geometry.members, str),
        "levels": ranges(lacks.levels, geometry.levels, "{:g}".format),
        "fields of": ", ".join(lacks.variables),
    }
    lacks.phrases = [f"{what} {which}" for what, which in listed.items() if which]
    return lacks


def _in_hours(lead: int) -> str:
    return format_duration(lead) if lead % HOUR else f"{lead // HOUR}h"


def ranges(labels: Iterable[Label], axis: Sequence[Label], show: Callable[[Label], str]) -> str:
    """Such as "-25 to -13, 7", where labels are neighbours on their axis."""
    stretches = [
        [axis[at] for _, at in stretch]
        for _, stretch in groupby(enumerate(map(axis.index, labels)), lambda pair: pair[1] - pair[0])
    ]
    return ", ".join(show(first) + (f" to {show(rest[-1])}" if rest else "") for first, *rest in stretches)


def _fields_of(reader: RunsReader, run: int, names: Sequence[str]) -> Fields:
    layout, geometry = reader.layout, reader.layout.geometry
    present = present_in_run(reader, run)
    found = np.zeros((len(layout.leads), len(names), max(len(geometry.levels), 1), geometry.depth), np.bool_)

    def fill(lead: int, variable: int, shard_number: int) -> None:
        slot = Slot(names[variable], run, layout.leads[lead], shard_number)
        layers = geometry.layers(layout.variables[slot.variable].on_levels)
        if MANIFEST in reader.arrays and layers == 1:  # the tables say enough, and spare a bucket the request
            found[lead, variable, shard_number] = present[lead] & reader.expects(slot)
            return
        try:
            if trailer := reader.format(slot.variable).trailer(reader.key(slot)):
                found[lead, variable, shard_number : shard_number + layers] = trailer.precedences > 0
        except DamageError:
            pass  # then its fields are lacking

    slots = [
        (lead, variable, shard_number)
        for lead, variable in product(np.flatnonzero(present.any(axis=1)).tolist(), range(len(names)))
        for shard_number in layout.shard_numbers(names[variable])
    ]
    with ThreadPoolExecutor(16) as pool:
        list((map if reader.storage.is_local else pool.map)(lambda slot: fill(*slot), slots))
    return found


def _without_holes(reader: RunsReader, found: Fields, names: Sequence[str]) -> Fields:
    """Every lead up to the furthest, every member up to the highest of either sign, and every level."""
    geometry, usual = reader.layout.geometry, found.copy()
    leads, members = found.any((1, 2, 3)), np.abs(geometry.members or (0,))
    within = members <= members[found.any((0, 1, 2))].max(initial=0)
    usual |= found.any(3, keepdims=True) & within
    usual[~leads & (np.arange(leads.size) < np.flatnonzero(leads).max(initial=0))] = True
    aloft = [at for at, name in enumerate(names) if reader.layout.variables[name].on_levels]
    for level in np.flatnonzero(~found[:, aloft].any((0, 1, 3))) if aloft else ():
        usual[:, aloft, level] |= found[:, aloft].any(2)
    return usual
