"""Give each of the quantities that share a parameter a variable of its own.

A field's plain name is made of its parameter, its surface and its statistic. That is not always enough: one
code serves for a maximum and a minimum, and for totals over 3 hours and over 24. Such fields get their
processing and the length of their period added to the name, as in `temperature_1p5m_maximum` or
`param_0_1_52_24h`.

The quantities may come in separate files, so the names that are already in use take part. A variable notes
what it holds in two attributes, and keeps both its name and that meaning. A variable from an earlier release
lacks them. It is judged by its `cell_methods`, and gains them with its next file.
"""

import logging
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field

from jma_config.catalog import Catalog, Product
from jma_config.values import format_hours
from jma_ingest.formats.grib.field import Meaning
from jma_ingest.plan.naming import Named, plain_names, with_period, with_processing
from jma_ingest.plan.processing import INSTANT
from jma_ingest.stores.layout.base import FIRST_PERIODS, PROCESSING, RAIN, TOTAL, Layout, Variable
from jma_ingest.stores.layout.periods import Period, intruding_lengths, periods_in, rival_lengths, summary_of
from jma_ingest.stores.names import product_of
from jma_ingest.zarr_io.array import Attributes

Names = dict[Meaning, Named]
_LENGTH_SUFFIX = r"_\d+(?:h|min|s)"
_PROCESSING_SUFFIX = r"_(?:instant|average|sum|maximum|minimum|standard_deviation|process\d)"
_RAIN_CODES = ((0, 1, 8), (0, 1, 200), (0, 1, 201), (0, 1, 203))

log = logging.getLogger(__name__)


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


def adds_variable_or_note(planned: Layout, stored: Layout | None) -> bool:
    """Say whether a plan brings a store a new variable, or a note of what one of its variables holds."""
    held = stored.variables if stored else {}
    for name, variable in planned.variables.items():
        if name not in held:
            return True
        if {PROCESSING, FIRST_PERIODS} & (variable.attributes.keys() - held[name].attributes.keys()):
            return True
    return False


def warn_of_doubtful_names(store: str, names: Names, chosen: Collection[str], in_use: NamesInUse) -> None:
    """Warn of each `chosen` variable that is about to hold a maximum or the like under a plain name.

    No warning is needed if the store has that variable, and its attributes show that it holds such values.
    """
    unusual = {
        named.name: named.processing.words for named in names.values() if not named.processing.is_ordinary
    }
    for name, words in unusual.items():
        stored = in_use.held[name].attributes if name in in_use.held else {}
        if name in chosen and words not in name and stored.keys().isdisjoint((PROCESSING, "cell_methods")):
            log.warning(
                '%s: %s is taken to mean "%s" from now on; if that name is meant for other values, add "%s" '
                "to products.%s.variables and load the deliveries into new stores",
                store,
                name,
                words,
                f"{name}_{words}",
                product_of(store),
            )


def _by_name(names: Names) -> dict[str, Names]:
    groups: dict[str, Names] = {}
    for meaning, named in names.items():
        groups.setdefault(named.name, {})[meaning] = named
    return groups


def _by_processing(name: str, namesakes: Names, in_use: NamesInUse) -> Names:
    """Add its processing to the name of each field, except for the one processing that has the plain name."""
    plain = _processing_with_plain_name(name, namesakes, in_use)
    renamed = {}
    for meaning, named in namesakes.items():
        processing = named.processing
        if processing.words != plain:
            named = with_processing(named, meaning)
        if processing.words != INSTANT and not (in_use.is_built_in and processing.is_ordinary):
            named = _noting(named, {PROCESSING: processing.words})
        renamed[meaning] = named
    return renamed


def _processing_with_plain_name(name: str, namesakes: Names, in_use: NamesInUse) -> str | None:
    """Return the words of the processing whose fields go by the plain name, or None if none does."""
    stored = [in_use.held[other] for other in in_use.with_any_length(name) if other in in_use.held]
    if stored and PROCESSING in stored[0].attributes:
        return str(stored[0].attributes[PROCESSING])
    candidates = {
        named.processing: meaning
        for meaning, named in namesakes.items()
        if not in_use.with_any_length(f"{name}_{named.processing.words}")
        and all(_looks_like(variable, meaning, named) for variable in stored)
    }
    if ordinary := sorted(each.words for each in candidates if each.is_ordinary):
        return INSTANT if INSTANT in ordinary else ordinary[0]
    if len(candidates) == 1:
        processing, meaning = candidates.popitem()
        if _may_be_from_earlier_release(name, meaning, in_use):
            return processing.words
    return None


def _may_be_from_earlier_release(name: str, meaning: Meaning, in_use: NamesInUse) -> bool:
    """Say whether a plain name that is in use may stand for a maximum or the like, as it could until 0.2.

    Rain is added up by its name, and a built-in product's variables are known, so neither ever does.
    """
    if meaning.codes in _RAIN_CODES or (in_use.is_built_in and name in in_use.listed):
        return False
    lists_processings = any(re.match(re.escape(name) + _PROCESSING_SUFFIX, other) for other in in_use.listed)
    return name in in_use.held or (name in in_use.listed and not lists_processings)


def _looks_like(variable: Variable, meaning: Meaning, named: Named) -> bool:
    """Say whether a variable that has no note of its processing may have been made from such fields."""
    has_period = variable.has_period or "period_seconds" in variable.attributes
    if has_period != (meaning.period is not None):
        return False
    return variable.attributes.get("cell_methods") == named.attributes.get("cell_methods")


def _by_period(name: str, namesakes: Names, in_use: NamesInUse) -> Names:
    """Add the length of its period to the name of each field that must be told apart by that."""
    periods = {
        meaning: Period(meaning.period, meaning.lead)
        for meaning, named in namesakes.items()
        if meaning.period and not named.period_in_name
    }
    if not periods:
        return {}
    stored = in_use.held[name].attributes if name in in_use.held else {}
    # A built-in product's frame with another period is a wrong file. Under the plain name it gets refused.
    held = set() if in_use.is_built_in else _periods_noted_in(stored)
    lengths = _lengths_without_suffix(name, set(periods.values()), held, in_use)
    # A built-in product's periods are known. Observed rain may change its period over the years.
    is_observed_rain = name == RAIN and all(period.end == 0 for period in periods.values())
    note: Attributes = {}
    if not (in_use.is_built_in or is_observed_rain):
        unsuffixed = [period for period in periods.values() if period.length in lengths]
        note[FIRST_PERIODS] = stored.get(FIRST_PERIODS) or summary_of(unsuffixed)
    return {
        meaning: _noting(namesakes[meaning], note)
        if period.length in lengths
        else with_period(namesakes[meaning], period.length)
        for meaning, period in periods.items()
    }


def _lengths_without_suffix(
    name: str, periods: set[Period], held: set[Period], in_use: NamesInUse
) -> set[int]:
    """Return the lengths whose fields go by `name` as it is. `held` has the periods that it is known to hold.

    Suppose that a file has totals over 3 h and over 24 h. If nothing uses the name yet, both get a suffix. If
    the variable holds 24 h, the 3 h get one. If it is only listed, the shorter totals take it.
    """
    if not in_use.has(name) and in_use.with_any_length(name):
        return set()  # The lengths that are in use all have suffixes, so a new one gets a suffix too.
    rivals = rival_lengths(periods)
    intruders = intruding_lengths(held, periods)
    accepted = {period.length for period in held}
    for length in sorted({period.length for period in periods} - accepted):
        its_rivals = {other for pair in rivals if length in pair for other in pair} - {length}
        has_own_name = in_use.has(f"{name}_{format_hours(length)}")
        loses_to_rival = bool(its_rivals & accepted if in_use.has(name) else its_rivals)
        is_intruder = length in intruders and not _continues(length, accepted, periods)
        if not (has_own_name or loses_to_rival or is_intruder):
            accepted.add(length)
    return accepted


def _continues(length: int, others: set[int], periods: set[Period]) -> bool:
    """Say whether periods of this length begin where those of another end, as steps do when they widen."""
    ends = {period.end for period in periods if period.length in others}
    return any(period.length == length and period.end - length in ends for period in periods)


def _periods_noted_in(attributes: Attributes) -> set[Period]:
    """Return the periods that a variable with these attributes is known to hold."""
    if isinstance(length := attributes.get("period_seconds"), int):  # Every frame has this period.
        return {Period(length, 0)}
    return periods_in(attributes.get(FIRST_PERIODS))


def _noting(named: Named, attributes: Attributes) -> Named:
    return named._replace(attributes=named.attributes | attributes)
