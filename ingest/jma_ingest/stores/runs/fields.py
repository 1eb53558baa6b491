"""Work out which fields a run has, and describe those that it lacks."""

import hashlib
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import product

import numpy as np
from numpy.typing import NDArray

from jma_ingest.errors import DamageError
from jma_ingest.stores.completeness.lacks import Lacks, in_hours, ranges
from jma_ingest.stores.layout.arrays import MANIFEST
from jma_ingest.stores.layout.base import Slot
from jma_ingest.stores.runs.layout import RunsLayout
from jma_ingest.stores.runs.reading import RunsReader, present_in_run

LEAD, VARIABLE, LEVEL, MEMBER = range(4)

Fields = NDArray[np.bool_]
"""The mask says which fields a run has. It is indexed by lead, delivered variable, level and member.

A variable that is not on levels uses the first level only.
"""

_REQUESTS_AT_ONCE = 16
_MOST_REMEMBERED = 256
_remembered: dict[bytes, NDArray[np.uint8]] = {}
"""A run is compared with the same earlier runs day after day, so their masks are kept here as packed bits."""


def delivered_variables(layout: RunsLayout) -> list[str]:
    """Return the store's variables without those that are derived."""
    return [name for name in layout.variables if not layout.is_derived(name)]


def possible_fields(runs: RunsReader, run: int) -> Fields:
    """Return the fields that a run may have, judging by the tables alone. It has no others.

    The tables say which shards there are, and which members have come in any of them. They do not say which
    levels and members one shard holds.
    """
    layout, geometry = runs.layout, runs.layout.geometry
    names = delivered_variables(layout)
    shards = np.ones((len(layout.leads), len(names), max(len(geometry.levels), 1)), np.bool_)
    if MANIFEST in runs.arrays:
        listed = _manifest_of(runs, run)[:, list(map(layout.elements.index, names))] != 0
        shards &= listed if geometry.shard_per_level else listed[..., None]
    if geometry.levels:
        shards[:, [not layout.variables[name].on_levels for name in names], 1:] = False
    return np.asarray(shards[..., None] & present_in_run(runs, run)[:, None, None, :])


def has_one_field_per_shard(runs: RunsReader) -> bool:
    """Say whether the tables tell all, so that `possible_fields` are exactly those that a run has."""
    return runs.layout.geometry.depth == 1 and has_one_level_per_shard(runs)


def has_one_level_per_shard(runs: RunsReader) -> bool:
    """Say whether the tables tell which levels a run has."""
    return MANIFEST in runs.arrays and runs.layout.geometry.layers(on_levels=True) <= 1


def fields_of(runs: RunsReader, run: int) -> Fields:
    """Return the fields that a run has. This may read the trailer of each of its shards."""
    possible = possible_fields(runs, run)
    if has_one_field_per_shard(runs):
        return possible
    if MANIFEST not in runs.arrays:
        return _fields_in_shards(runs, run, possible)
    layout = runs.layout
    labels = repr((layout.id, run, layout.leads, delivered_variables(layout))).encode()
    contents = hashlib.blake2b(labels + _manifest_of(runs, run).tobytes()).digest()
    if (bits := _remembered.get(contents)) is not None:
        return np.unpackbits(bits, count=possible.size).reshape(possible.shape).astype(np.bool_)
    found = _fields_in_shards(runs, run, possible)
    # A shard that could not be read may be mended, so only a whole reading is remembered.
    if np.array_equal(found.any((LEVEL, MEMBER)), possible.any((LEVEL, MEMBER))):
        if len(_remembered) >= _MOST_REMEMBERED:
            _remembered.clear()
        _remembered[contents] = np.packbits(found)
    return found


def _manifest_of(runs: RunsReader, run: int) -> NDArray[np.uint32]:
    position = runs.layout.time.position(run)
    return np.asarray(runs.table(MANIFEST).read(position, position + 1)[0])


def _fields_in_shards(runs: RunsReader, run: int, possible: Fields) -> Fields:
    """Read which of the possible fields a run's shards hold. Those of a damaged shard count as lacking."""
    layout = runs.layout
    names = delivered_variables(layout)
    found = np.zeros_like(possible)
    may_exist = np.asarray(possible.any(MEMBER))

    def fill(place: tuple[int, int, int]) -> None:
        lead, variable, shard_number = place
        with suppress(DamageError):
            if trailer := runs.any_trailer(Slot(names[variable], run, layout.leads[lead], shard_number)):
                levels = slice(shard_number, shard_number + len(trailer.precedences))
                found[lead, variable, levels] = trailer.precedences > 0

    places = [
        (lead, variable, shard_number)
        for lead, variable in product(range(len(layout.leads)), range(len(names)))
        for shard_number in layout.shard_numbers(names[variable])
        if may_exist[lead, variable, shard_number]
    ]
    with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
        map_places = map if runs.storage.is_local else pool.map
        list(map_places(fill, places))
    return found


def in_most(masks: Sequence[Fields]) -> Fields:
    """Return the fields that more than half of some runs have."""
    return np.asarray(2 * np.sum(masks, axis=0, dtype=np.int8) > len(masks))


def without_holes(layout: RunsLayout, found: Fields) -> Fields:
    """Return the fields that a run would have if its holes were filled.

    That is every member up to the highest of either sign, every lead up to the furthest, and every level.
    """
    filled = found.copy()

    member_numbers = np.abs(layout.geometry.members or (0,))
    highest_member = member_numbers[found.any((LEAD, VARIABLE, LEVEL))].max(initial=0)
    filled |= found.any(MEMBER, keepdims=True) & (member_numbers <= highest_member)

    has_lead = found.any((VARIABLE, LEVEL, MEMBER))
    furthest_lead = np.flatnonzero(has_lead).max(initial=0)
    filled[~has_lead & (np.arange(has_lead.size) < furthest_lead)] = True

    aloft = [at for at, name in enumerate(delivered_variables(layout)) if layout.variables[name].on_levels]
    if aloft:
        has_level = found[:, aloft].any((LEAD, VARIABLE, MEMBER))
        for level in np.flatnonzero(~has_level):
            filled[:, aloft, level] |= found[:, aloft].any(LEVEL)
    return filled


def describe_lacks(
    layout: RunsLayout,
    expected: Fields,
    found: Fields,
    other_leads: Sequence[int] = (),
    other_variables: Sequence[str] = (),
) -> Lacks:
    """Describe the expected fields that were not found, and others that the store has no place for."""
    geometry, names = layout.geometry, delivered_variables(layout)
    lacking = np.asarray(expected & ~found)

    # The broadest explanation is tried first, and each one takes what it explains out of `lacking`.
    leads = _take_whole_slices(lacking, found, LEAD, across=(VARIABLE, LEVEL, MEMBER))
    members = _take_whole_slices(lacking, found, MEMBER, across=(VARIABLE, LEVEL))
    variables = _take_whole_slices(lacking, found, VARIABLE, across=(LEVEL, MEMBER))
    levels = _take_whole_slices(lacking, found, LEVEL, across=(MEMBER,))
    variables += np.nonzero(lacking)[VARIABLE].tolist()

    lacks = Lacks(
        leads=sorted([*(layout.leads[at] for at in leads), *other_leads]),
        members=[geometry.members[at] for at in members],
        variables=sorted({*(names[at] for at in variables), *other_variables}),
        levels=[geometry.levels[at] for at in levels],
    )
    listed = {
        "leads": ranges(lacks.leads, sorted([*layout.leads, *other_leads]), in_hours),
        "members": ranges(lacks.members, geometry.members, str),
        "levels": ranges(lacks.levels, geometry.levels, "{:g}".format),
        "fields of": ", ".join(lacks.variables),
    }
    lacks.phrases = [f"{what} {which}" for what, which in listed.items() if which]
    return lacks


def _take_whole_slices(lacking: Fields, found: Fields, axis: int, across: tuple[int, ...]) -> list[int]:
    """Clear from `lacking` the slices in which nothing was found, and return their positions along `axis`.

    A slice spans the axes `across`. Across variables, levels and members, for example, it is a whole lead.
    """
    whole = lacking.any(across, keepdims=True) & ~found.any(across, keepdims=True)
    lacking[...] &= ~whole
    return sorted(set(np.nonzero(whole)[axis].tolist()))
