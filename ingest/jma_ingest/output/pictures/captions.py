"""Compose the titles and the credit on a picture."""

from matplotlib.figure import Figure

from jma_ingest.query.moments import local
from jma_ingest.query.planning import Plan

DPI = 110


def units_of(plan: Plan) -> str:
    (quantity,) = plan.question.quantities
    return str(quantity.attributes(plan.question.variables).get("units", "")).replace("degC", "°C")


def subject_of(plan: Plan) -> str:
    """Return the quantity's long name, with any pressure level, peak and allowance for gaps."""
    (quantity,) = plan.question.quantities
    name = quantity.attributes(plan.question.variables).get("long_name", quantity.variable)
    level = "" if quantity.level is None else f" at {quantity.level:g} hPa"
    query = plan.question.query
    peak = ", peak" if query.peak else ""
    gaps = f" (up to {100 * query.allow_missing:g}% missing)" if query.allow_missing else ""
    return f"{name}{level}{peak}{gaps}"


def local_time_text(plan: Plan, time: int) -> str:
    return f"{local(time, plan.question.query.zone):%Y-%m-%d %H:%M %Z}"


def run_note(plan: Plan) -> str:
    """Return the end of a title that names the run, or "" if no store of runs is shown."""
    run = plan.row_sets[0].run
    return "" if run is None else f" (run of {local_time_text(plan, run)})"


def credit(figure: Figure, plan: Plan) -> None:
    """Write the source of the data at the foot of a figure."""
    is_synthetic = any(layout.synthetic for layout in plan.question.layouts)
    source = "SYNTHETIC DATA" if is_synthetic else "Source: Japan Meteorological Agency"
    figure.supxlabel(source, x=0.99, horizontalalignment="right", fontsize="small", color="#555555")
