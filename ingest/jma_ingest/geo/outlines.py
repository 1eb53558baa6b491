"""Turn the geometries of a layer into valid outlines in degrees, and report their flaws all at once."""

import logging
import math
from collections.abc import Sequence
from typing import Any

import shapely

from jma_config.values import SettingsError
from jma_ingest.geo.layers import Layer
from jma_ingest.geo.mending import DoubtError, TangleError, as_outline, mended
from jma_ingest.geo.projection import MisfitError, Projection
from jma_ingest.geo.remedies import ogr2ogr_command
from jma_ingest.text import counted

_FEW = 5
_LONGEST_LIST = 2500  # The command line cuts the middle out of a message of over 4,000 characters.

log = logging.getLogger(__name__)


def first_few(names: Sequence[str]) -> str:
    """Return the first few names as a list for a message, with the number of the rest."""
    rest = f" and {len(names) - _FEW:,} more" if len(names) > _FEW else ""
    return ", ".join(names[:_FEW]) + rest


class Outlines:
    """These are the outlines of a layer's features, except for those that have no geometry or no area.

    If the meaning of any feature is in doubt, the constructor raises one SettingsError that lists them all.
    """

    def __init__(self, layer: Layer, names: Sequence[str], projection: Projection) -> None:
        self.by_position: dict[int, Any] = {}
        self._layer = layer
        self._names = names
        self._projection = projection
        self._absent: list[int] = []
        self._collapsed: list[int] = []
        self._mended: dict[int, float] = {}
        """Each mended feature's position maps to its area, in the file's own units."""
        self._doubts: dict[int, str] = {}
        self._has_tangles = False
        for position, geometry in enumerate(layer.geometries):
            try:
                self._add(position, geometry)
            except MisfitError as error:
                self._doubts[position] = str(error)
            except DoubtError as error:
                self._doubts[position] = f"{self._label(position)} {error}"
                self._has_tangles |= isinstance(error, TangleError)
        if self._doubts:
            raise SettingsError(f"{self._list_of_doubts()}; {self._remedy()}")
        if not self.by_position:
            raise SettingsError("none of its features has a geometry that encloses an area")

    def warn_of_flaws(self, origin: str) -> None:
        """Log one warning for each kind of flaw. It calls the layer by its `origin`."""
        for message, positions in (
            ("%s: mended the rings of %s, which left the ground covered as it was: %s", list(self._mended)),
            ("%s: left out %s with no geometry: %s", self._absent),
            ("%s: left out %s whose rings enclose no area: %s", self._collapsed),
        ):
            if positions:
                labels = list(map(self._label, positions))
                log.warning(message, origin, counted(len(positions), "feature"), first_few(labels))

    def _label(self, position: int) -> str:
        name = self._names[position]
        return f"feature {position + 1} ({name})" if name else f"feature {position + 1}"

    def _add(self, position: int, geometry: Any) -> None:
        if reason := self._layer.unreadable.get(position):
            raise DoubtError(f"has a geometry that cannot be read, since {reason}")
        if geometry is None or geometry.is_empty:
            self._absent.append(position)
            return
        label = self._label(position)
        try:
            outline, is_mended = as_outline(geometry, self._projection.metres_per_unit)
        except TangleError:
            # A wrong system is the greater fault, and makes a small crossing seem large.
            self._projection.check(geometry, label)
            raise
        if outline.is_empty:
            self._collapsed.append(position)
            return
        self.by_position[position] = mended(self._projection.to_degrees(outline, label))
        if is_mended or position in self._layer.completed:
            self._mended[position] = outline.area

    def _list_of_doubts(self) -> str:
        """List every feature in doubt. If they are very many, give their numbers, and log their faults."""
        faults = "; ".join(self._doubts.values())
        if len(self._doubts) == 1:
            return faults
        opening = f"the meaning of {counted(len(self._doubts), 'feature')} is in doubt"
        if len(faults) <= _LONGEST_LIST:
            return f"{opening}: {faults}"
        for fault in self._doubts.values():
            log.warning("%s", fault)
        numbers = ", ".join(str(position + 1) for position in self._doubts)
        return f"{opening}, each for the reason logged above: features {numbers}"

    def _remedy(self) -> str:
        advice = f"correct or delete {'it' if len(self._doubts) == 1 else 'them'} in a GIS"
        if not self._has_tangles:
            return advice
        command = ogr2ogr_command(self._layer, "-makevalid") if self._layer.source else "`make_valid()`"
        advice += f", or keep what the rings enclose once, and drop what they enclose twice, with {command}"
        if at_risk := [self._label(position) for position in self._mended if self._is_at_risk(position)]:
            advice += f"; that may also drop or change {first_few(at_risk)}, so check the result"
        return advice

    def _is_at_risk(self, position: int) -> bool:
        """Return whether `-makevalid` may harm a feature that we can mend.

        It cuts out the overlap of two parts, and an older GDAL drops a feature with an open or short ring.
        """
        if position in self._layer.completed:
            return True
        area = shapely.make_valid(self._layer.geometries[position]).area
        return not math.isclose(area, self._mended[position], rel_tol=1e-3)
