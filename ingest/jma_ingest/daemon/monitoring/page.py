"""Render the status page. Everything that comes from outside passes through `_escaped`."""

from collections.abc import Iterator
from html import escape

from jma_ingest import times
from jma_ingest.daemon.monitoring.picture import can_draw, newest_radar
from jma_ingest.operations.status.summary import Files, Status, StoreStatus
from jma_ingest.operations.status.text import age, describe_store, verdict
from jma_ingest.output.pictures.rain_classes import MISSING_COLOUR, RAIN_COLOURS, RATE_BOUNDS
from jma_ingest.text import printable

_HEAD = """<!doctype html><html lang="en"><meta charset="utf-8"><title>jma-ingest</title>
<meta name="viewport" content="width=device-width"><meta http-equiv="refresh" content="60"><style>
body { font: 15px/1.4 system-ui, sans-serif; margin: 1.5em; color: #1b1f24 }
main { display: flex; flex-wrap: wrap; gap: 0 2.5em; align-items: flex-start }
section { flex: 1 1 44em } aside { flex: 0 1 512px } img { max-width: 100%; border: 1px solid #bbb }
h1 { font-size: 1.4em; margin: 0 } h2 { font-size: 1.1em; margin: 1.2em 0 .4em }
table { border-collapse: collapse; width: 100% }
th, td { text-align: left; vertical-align: top; padding: .3em .8em .3em 0; border-top: 1px solid #ddd }
small { display: block; color: #555 } code { overflow-wrap: anywhere } .whole { white-space: nowrap }
.ok { color: #146c2e } .LATE, .INCOMPLETE, .ERROR { color: #b3261e; font-weight: bold }
.strip i { display: inline-block; width: 4px; height: 16px; margin-right: 1px; background: #2e8b57 }
.strip i.missing { background: #d93025; height: 7px }
.legend span { white-space: nowrap; margin-right: .5em }
.legend i { display: inline-block; width: 1em; height: 1em; border: 1px solid #888; vertical-align: -2px }
</style>"""
_LISTED_FILES = 20


def render_page(status: Status, complaints: list[str]) -> str:
    body = [f"<h1>jma-ingest</h1><small>{times.iso(status.time)}. All times are UTC unless marked.</small>"]
    for complaint in complaints:
        body.append(f'<p class="ERROR">{_escaped(complaint)}</p>')
    body.append("<main><section><h2>Stores</h2>")
    body.extend(_store_table(status))
    for state, files in status.files().items():
        body.extend(_file_table(state, files))
    body.append("</section><aside>")
    body.extend(_radar_panel(status))
    body.append("</aside></main>")
    return _HEAD + "".join(body) + "</html>"


def _escaped(text: str) -> str:
    return escape(printable(text))


def _store_table(status: Status) -> Iterator[str]:
    if not status.stores:
        yield "<p>Nothing has arrived yet.</p>"
        return
    yield "<table><tr><th>Store<th>State<th>Newest<th>Recent slots (short red: missing)"
    for store in status.stores:
        newest = ""
        if store.newest is not None:
            newest = f"{times.iso(store.newest)}<small>{age(status.time - store.newest)} ago</small>"
        notes = describe_store(store, status.time)
        if not store.error:
            notes = notes[1:]  # The first line gives the span and its age, for which the row has columns.
        yield f'<tr><td>{_escaped(store.store)}<td class="{verdict(store)}">{verdict(store)}'
        yield f'<td class="whole">{newest}'
        yield f'<td><div class="strip whole">{_strip(store)}</div>'
        yield from (f"<small>{_escaped(note)}</small>" for note in notes)
    yield "</table>"


def _strip(store: StoreStatus) -> str:
    """Return a row of small bars, one for each recent slot, that shows which have arrived."""
    bars = []
    for time, arrived in store.recent:
        state = "arrived" if arrived else "missing"
        bars.append(f'<i class="{state}" title="{times.iso(time)} {state}"></i>')
    return "".join(bars)


def _file_table(state: str, files: Files) -> Iterator[str]:
    if files.count:
        yield f'<h2>{state.capitalize()} files: {files.count:,}</h2><table id="{state}">'
        for path, reason in files.newest[:_LISTED_FILES]:
            yield f"<tr><td><code>{_escaped(path)}</code><small>{_escaped(reason)}</small>"
        yield "</table>"


def _radar_panel(status: Status) -> Iterator[str]:
    if not can_draw():
        yield "<p>For a radar picture, install <code>jma-ingest[read]</code>.</p>"
    elif frame := newest_radar(status):
        store, time = frame
        yield f"<h2>{_escaped(store)}, {times.to_datetime(time + 9 * times.HOUR):%Y-%m-%d %H:%M} JST</h2>"
        yield f'<img src="radar.png?{time}" alt="The newest radar frame"><div class="legend">'
        labels = ["no data", f"&lt;{RATE_BOUNDS[0]}", *(f"≥{bound}" for bound in RATE_BOUNDS)]
        for colour, label in zip((MISSING_COLOUR, *RAIN_COLOURS), labels, strict=True):
            yield f'<span><i style="background: {colour}"></i> {label}</span> '
        yield "mm/h</div><small>Source: Japan Meteorological Agency</small>"
