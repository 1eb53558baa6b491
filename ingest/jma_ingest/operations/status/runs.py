"""Work out what a forecast run lacks.

Installations take different parts of JMA's feed, so no fixed list says what a run should have. It is compared
instead with the last few runs of the same time of day, and should have each field that most of them have. If
there are no such runs, only the holes within the run itself count.
"""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from itertools import product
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

_LEAD, _VARIABLE, _LEVEL, _MEMBER = range(4)

Label = TypeVar("Label", int, float)
Fields = NDArray[np.bool_]
"""The mask says which fields a run has. It is indexed by lead, variable, level and ensemble member."""


@dataclass
class Lacks:
    """What one run lacks is listed both as labels and as `phrases` for the user."""

    run: int
    compared: bool
    """A run is compared if there are earlier runs to compare it with. If not, only its holes are listed."""
    leads: list[int] = field(default_factory=list)
    members: list[int] = field(default_factory=list)
    variables: list[str] = field(default_factory=list)
    levels: list[float] = field(default_factory=list)
    phrases: list[str] = field(default_factory=list)


def what_lacks(reader: RunsReader, run: int, arrived: NDArray[np.int64], every: int) -> Lacks:
    """Return what a run lacks, given the starts of all the runs that have `arrived`.

    Runs less than `every` apart come in the same files, and so say nothing about each other.
    """
    layout, geometry = reader.layout, reader.layout.geometry
    is_comparable = (arrived <= run - every) & ((run - arrived) % DAY == 0)
    earlier = arrived[is_comparable][-_EARLIER_RUNS:].tolist()
    names = [name for name in layout.variables if not layout.is_derived(name)]
    found = _fields_of(reader, run, names)
    usual = _in_most_runs(reader, earlier, names) if earlier else _without_holes(reader, found, names)
    lacking = np.asarray(usual & ~found)

    # The broadest explanation is tried first, and each one takes what it explains out of `lacking`.
    leads = _take_whole_slices(lacking, found, _LEAD, across=(_VARIABLE, _LEVEL, _MEMBER))
    members = _take_whole_slices(lacking, found, _MEMBER, across=(_VARIABLE, _LEVEL))
    variables = _take_whole_slices(lacking, found, _VARIABLE, across=(_LEVEL, _MEMBER))
    levels = _take_whole_slices(lacking, found, _LEVEL, across=(_MEMBER,))
    variables += np.nonzero(lacking)[_VARIABLE].tolist()

    lacks = Lacks(
        run,
        compared=bool(earlier),
        leads=[layout.leads[at] for at in leads],
        members=[geometry.members[at] for at in members],
        variables=sorted({names[at] for at in variables}),
        levels=[geometry.levels[at] for at in levels],
    )
    lacks.phrases = _phrases(reader, lacks)
    return lacks


def _in_most_runs(reader: RunsReader, runs: Sequence[int], names: Sequence[str]) -> Fields:
    """Return the fields that more than half of some runs have."""
    counts = sum(_fields_of(reader, run, names).astype(np.int8) for run in runs)
    return np.asarray(2 * counts > len(runs))


def _take_whole_slices(lacking: Fields, found: Fields, axis: int, across: tuple[int, ...]) -> list[int]:
    """Clear from `lacking` the slices in which nothing was found, and return their positions along `axis`.

    A slice spans the axes `across`. Across variables, levels and members, for example, it is a whole lead.
    """
    whole = lacking.any(across, keepdims=True) & ~found.any(across, keepdims=True)
    lacking[...] &= ~whole
    return sorted(set(np.nonzero(whole)[axis].tolist()))


def _phrases(reader: RunsReader, lacks: Lacks) -> list[str]:
    layout, geometry = reader.layout, reader.layout.geometry
    listed = {
        "leads": ranges(lacks.leads, layout.leads, _in_hours),
        "members": ranges(lacks.members, geometry.members, str),
        "levels": ranges(lacks.levels, geometry.levels, "{:g}".format),
        "fields of": ", ".join(lacks.variables),
    }
    return [f"{what} {which}" for what, which in listed.items() if which]


def _in_hours(lead: int) -> str:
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


def _fields_of(reader: RunsReader, run: int, names: Sequence[str]) -> Fields:
    """Return which fields of the named variables a run has."""
    layout, geometry = reader.layout, reader.layout.geometry
    present = present_in_run(reader, run)
    found = np.zeros((len(layout.leads), len(names), max(len(geometry.levels), 1), geometry.depth), np.bool_)

    def fill(lead: int, variable: int, shard_number: int) -> None:
        slot = Slot(names[variable], run, layout.leads[lead], shard_number)
        layers = geometry.layers(layout.variables[slot.variable].on_levels)
        if MANIFEST in reader.arrays and layers == 1:  # The tables say enough, which saves a request.
            found[lead, variable, shard_number] = present[lead] & reader.expects(slot)
            return
        try:
            if trailer := reader.shard_format(slot.variable).trailer(reader.key(slot)):
                found[lead, variable, shard_number : shard_number + layers] = trailer.precedences > 0
        except DamageError:
            pass  # The fields of a damaged shard count as lacking.

    slots = [
        (lead, variable, shard_number)
        for lead, variable in product(np.flatnonzero(present.any(axis=1)).tolist(), range(len(names)))
        for shard_number in layout.shard_numbers(names[variable])
    ]
    with ThreadPoolExecutor(16) as pool:
        map_slots = map if reader.storage.is_local else pool.map
        list(map_slots(lambda slot: fill(*slot), slots))
    return found


def _without_holes(reader: RunsReader, found: Fields, names: Sequence[str]) -> Fields:
    """Return the fields that a run would have if its holes were filled.

    That is every member up to the highest of either sign, every lead up to the furthest, and every level.
    """
    usual = found.copy()

    member_numbers = np.abs(reader.layout.geometry.members or (0,))
    highest_member = member_numbers[found.any((_LEAD, _VARIABLE, _LEVEL))].max(initial=0)
    usual |= found.any(_MEMBER, keepdims=True) & (member_numbers <= highest_member)

    has_lead = found.any((_VARIABLE, _LEVEL, _MEMBER))
    furthest_lead = np.flatnonzero(has_lead).max(initial=0)
    usual[~has_lead & (np.arange(has_lead.size) < furthest_lead)] = True

    aloft = [at for at, name in enumerate(names) if reader.layout.variables[name].on_levels]
    if aloft:
        has_level = found[:, aloft].any((_LEAD, _VARIABLE, _MEMBER))
        for level in np.flatnonzero(~has_level):
            usual[:, aloft, level] |= found[:, aloft].any(_LEVEL)
    return usual
