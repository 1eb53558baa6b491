"""The words on a picture."""

from matplotlib.figure import Figure

from jma_ingest.query.quantities import Quantity
from jma_ingest.query.timeline import Timeline

DPI = 110


def units_of(timeline: Timeline, quantity: Quantity) -> str:
    return str(timeline.attributes(quantity).get("units", "")).replace("degC", "°C")


def subject_of(timeline: Timeline, quantity: Quantity) -> str:
    level = "" if quantity.level is None else f" at {quantity.level:g} hPa"
    return f"{timeline.attributes(quantity).get('long_name', quantity.variable)}{level}"


def local_precedence(timeline: Timeline, time: int) -> str:
    return f"{timeline.local(time):%Y-%m-%d %H:%M %Z}"


def run_note(timeline: Timeline) -> str:
    return "" if timeline.run is None else f" (run of {local_precedence(timeline, timeline.run)})"


def credit(figure: Figure, timeline: Timeline) -> None:
    credit = "SYNTHETIC DATA" if timeline.layout.synthetic else "Source: Japan Meteorological Agency"
    figure.supxlabel(credit, x=0.99, horizontalalignment="right", fontsize="small", color="#555555")
