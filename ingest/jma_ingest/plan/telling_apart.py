"""Give each of the quantities that share a parameter a variable of its own.

A field's plain name is made of its parameter, its surface and its statistic. That is not always enough: one
code serves for a maximum and a minimum, and for totals over 3 hours and over 24. Such fields get their
processing and the length of their period added to the name, as in `temperature_1p5m_maximum` or
`param_0_1_52_24h`.

The quantities may come in separate files, so the names that are already in use take part. A variable notes
what it holds in two attributes, and keeps both its name and that meaning. A variable from an earlier release
lacks them. It is judged by its `cell_methods`, and gains them with its next file.
"""

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field

from jma_config.catalog import Catalog, Product
from jma_config.values import format_hours
from jma_ingest.formats.grib.field import Meaning
from jma_ingest.plan.naming import Named, plain_names, with_period, with_processing
from jma_ingest.plan.periods import Period, periods_in, rival_lengths, summary_of
from jma_ingest.plan.processing import INSTANT
from jma_ingest.stores.layout.base import FIRST_PERIODS, PROCESSING, RAIN, TOTAL, Layout, Variable
from jma_ingest.zarr_io.array import Attributes

Names = dict[Meaning, Named]
_LENGTH_SUFFIX = r"_\d+(?:h|min|s)"


@dataclass(frozen=True)
class NamesInUse:
    """A store and its settings have these names already."""

    held: Mapping[str, Variable] = field(default_factory=dict)
    listed: Collection[str] = ()
    """These names are in the product's `variables` or `select.variables`."""
    is_built_in: bool = False

    @classmethod
    def of(cls, product: Product, stored: Layout | None, *, is_built_in: bool) -> "NamesInUse":
        listed = {*product.variables, *(product.select.variables or ())}
        return cls(stored.variables if stored else {}, listed, is_built_in)

    def without(self, names: Collection[str]) -> "NamesInUse":
        held = {name: variable for name, variable in self.held.items() if name not in names}
        return NamesInUse(held, {name for name in self.listed if name not in names}, self.is_built_in)

    def has(self, name: str) -> bool:
        return name in self.held or name in self.listed

    def with_any_length(self, name: str) -> list[str]:
        """Return the names in use that are this one, with or without the length of a period at the end."""
        pattern = re.compile(f"{re.escape(name)}({_LENGTH_SUFFIX})?")
        return [other for other in (*self.held, *self.listed) if pattern.fullmatch(other)]


def name_fields(
    meanings: Iterable[Meaning], catalog: Catalog, in_use: NamesInUse | None = None, *, running_total: bool
) -> Names:
    """Name each meaning of one file. `running_total` says that its rain counts from the start of the run."""
    names = plain_names(meanings, catalog, running_total=running_total)
    # A user may call one parameter `rain` and another `rain_3h`, which is then no form of the first.
    of_parameters = {parameter.name for parameter in catalog.parameters.values()}
    for tell_apart in (_by_processing, _by_period):
        for name, namesakes in _by_name(names).items():
            if name != TOTAL:
                names |= tell_apart(name, namesakes, (in_use or NamesInUse()).without(of_parameters - {name}))
    return names


def gives_meaning_to_a_name(planned: Layout, stored: Layout | None) -> bool:
    """Say whether a plan brings a store a new variable, or a note of what one of its variables holds."""
    held = stored.variables if stored else {}
    for name, variable in planned.variables.items():
        if name not in held:
            return True
        if {PROCESSING, FIRST_PERIODS} & (variable.attributes.keys() - held[name].attributes.keys()):
            return True
    return False


def _by_name(names: Names) -> dict[str, Names]:
    groups: dict[str, Names] = {}
    for meaning, named in names.items():
        groups.setdefault(named.name, {})[meaning] = named
    return groups


def _by_processing(name: str, namesakes: Names, in_use: NamesInUse) -> Names:
    """Add the processing to the name of every field that is not of the processing that keeps the name."""
    keeper = _processing_that_keeps(name, namesakes, in_use)
    renamed = {}
    for meaning, named in namesakes.items():
        processing = named.processing
        if processing.words != keeper:
            named = with_processing(named, meaning)
        if processing.words != INSTANT and not (in_use.is_built_in and processing.is_ordinary):
            named = _noting(named, {PROCESSING: processing.words})
        renamed[meaning] = named
    return renamed


def _processing_that_keeps(name: str, namesakes: Names, in_use: NamesInUse) -> str | None:
    """Return the words of the processing whose fields go by the plain name, or None if none does."""
    holders = [in_use.held[other] for other in in_use.with_any_length(name) if other in in_use.held]
    if holders and PROCESSING in holders[0].attributes:
        return str(holders[0].attributes[PROCESSING])
    candidates = {
        named.processing
        for meaning, named in namesakes.items()
        if not in_use.with_any_length(f"{name}_{named.processing.words}")
        and all(_looks_like(holder, meaning, named) for holder in holders)
    }
    if ordinary := sorted(each.words for each in candidates if each.is_ordinary):
        return INSTANT if INSTANT in ordinary else ordinary[0]
    # A store or settings from an earlier release may give the plain name to a maximum, if that came alone.
    # Rain is added up by its name, so it is never lent out, and nor is a variable of a built-in product.
    is_reserved = name.startswith(RAIN) or (in_use.is_built_in and name in in_use.listed)
    if in_use.has(name) and not is_reserved and len(candidates) == 1:
        return candidates.pop().words
    return None


def _looks_like(variable: Variable, meaning: Meaning, named: Named) -> bool:
    """Say whether a variable that has no note of its processing may have been made from such fields."""
    has_period = variable.has_period or "period_seconds" in variable.attributes
    if has_period != (meaning.period is not None):
        return False
    return variable.attributes.get("cell_methods") == named.attributes.get("cell_methods")


def _by_period(name: str, namesakes: Names, in_use: NamesInUse) -> Names:
    """Add the length of the period to the name of every field whose period does not keep the name."""
    periods = {
        meaning: Period(meaning.period, meaning.lead)
        for meaning, named in namesakes.items()
        if meaning.period and not named.period_in_name
    }
    keepers = _lengths_that_keep(name, set(periods.values()), in_use)
    kept = [period for period in periods.values() if period.length in keepers]
    summary = summary_of(kept) if kept and not in_use.is_built_in else None
    renamed = {}
    for meaning, period in periods.items():
        if period.length not in keepers:
            renamed[meaning] = with_period(namesakes[meaning], period.length)
        elif summary:
            renamed[meaning] = _noting(namesakes[meaning], {FIRST_PERIODS: summary})
    return renamed


def _lengths_that_keep(name: str, periods: set[Period], in_use: NamesInUse) -> set[int]:
    """Return the lengths of those periods whose fields go by the name without a length."""
    if not periods:
        return set()
    held = _held_periods(in_use.held.get(name))
    rivals = rival_lengths(periods | held)
    if not in_use.has(name) and in_use.with_any_length(name):
        return set()  # The lengths that are in use all have their own names, so a new one gets its own too.
    keepers = {period.length for period in held}
    for length in sorted({period.length for period in periods} - keepers):
        its_rivals = {other for pair in rivals if length in pair for other in pair} - {length}
        # No rival has a claim to a new name. A name that is in use goes to the shortest that can have it.
        has_claim = not its_rivals or (in_use.has(name) and its_rivals.isdisjoint(keepers))
        if has_claim and not in_use.has(f"{name}_{format_hours(length)}"):
            keepers.add(length)
    return keepers


def _held_periods(variable: Variable | None) -> set[Period]:
    """Return the periods that a variable is known to hold."""
    match variable.attributes if variable else {}:
        case {"period_seconds": int(length)}:  # All the frames of an observation have this period.
            return {Period(length, 0)}
        case attributes if isinstance(summary := attributes.get(FIRST_PERIODS), list):
            return periods_in(summary)
    return set()


def _noting(named: Named, attributes: Attributes) -> Named:
    return named._replace(attributes=named.attributes | attributes)
