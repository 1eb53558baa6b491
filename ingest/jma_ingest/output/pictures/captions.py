"""Compose the titles and the credit on a picture."""

from matplotlib.figure import Figure

from jma_ingest.query.quantities import Quantity
from jma_ingest.query.timeline import Timeline

DPI = 110


def units_of(timeline: Timeline, quantity: Quantity) -> str:
    return str(timeline.attributes(quantity).get("units", "")).replace("degC", "°C")


def subject_of(timeline: Timeline, quantity: Quantity) -> str:
    """Return a quantity's long name, with its pressure level if it has one."""
    level = "" if quantity.level is None else f" at {quantity.level:g} hPa"
    return f"{timeline.attributes(quantity).get('long_name', quantity.variable)}{level}"


def local_time_text(timeline: Timeline, time: int) -> str:
    return f"{timeline.local(time):%Y-%m-%d %H:%M %Z}"


def run_note(timeline: Timeline) -> str:
    """Return the end of a title that names the run, or "" if the timeline is not that of one run."""
    return "" if timeline.run is None else f" (run of {local_time_text(timeline, timeline.run)})"


def credit(figure: Figure, timeline: Timeline) -> None:
    """Write the source of the data at the foot of a figure."""
    source = "SYNTHETIC DATA" if timeline.layout.synthetic else "Source: Japan Meteorological Agency"
    figure.supxlabel(source, x=0.99, horizontalalignment="right", fontsize="small", color="#555555")
