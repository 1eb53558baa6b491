"""Render the status page. Everything that comes from outside passes through `_escaped`."""

import time
from collections.abc import Iterator, Sequence
from html import escape

from jma_ingest import times
from jma_ingest.daemon.monitoring.picture import can_draw, newest_radar
from jma_ingest.daemon.monitoring.verdict import faults_among, overall_verdict
from jma_ingest.operations.status.disks import Disk
from jma_ingest.operations.status.summary import Files, Status, StoreStatus
from jma_ingest.operations.status.text import (
    age,
    describe_disk,
    describe_store,
    disk_state,
    never_arrived_state,
    store_state,
)
from jma_ingest.output.pictures.rain_classes import MISSING_COLOUR, RAIN_COLOURS, RATE_BOUNDS
from jma_ingest.text import printable

_HEAD = """<!doctype html><html lang="en"><meta charset="utf-8">
<meta name="viewport" content="width=device-width"><meta http-equiv="refresh" content="60"><style>
body { font: 15px/1.4 system-ui, sans-serif; margin: 1.5em; color: #1b1f24; overflow-wrap: anywhere }
main { display: flex; flex-wrap: wrap; gap: 0 2.5em; align-items: flex-start }
section { flex: 1 1 44em } aside { flex: 0 1 512px }
img { max-width: 100%; box-sizing: border-box; border: 1px solid #bbb }
h1 { font-size: 1.4em; margin: 0 } h2 { font-size: 1.1em; margin: 1.2em 0 .4em }
#verdict { margin: .8em 0 0; padding: .7em 1em; border-left: 6px solid; font-size: 1.1em }
#verdict b { margin-right: .4em } #verdict span { color: #1b1f24 }
#verdict.OK { color: #146c2e; background: #e6f4ea }
#verdict.WARNING { color: #8a5300; background: #fff4d6 }
#verdict.CRITICAL { color: #b3261e; background: #fce8e6 }
table { border-collapse: collapse; width: 100% } tr { border-top: 1px solid #ddd }
th, td { text-align: left; vertical-align: top; padding: .3em .8em .3em 0 }
small { display: block; color: #555 } .whole, .state, th { white-space: nowrap }
.ok { color: #146c2e } .LATE, .ERROR { color: #b3261e; font-weight: bold }
.INCOMPLETE, .GAP, .ABSENT, .LOW { color: #8a5300; font-weight: bold }
.strip { display: flex; align-items: flex-end; gap: 1px; margin: 2px 0 }
.strip i { flex: 1; max-width: 4px; height: 16px; background: #2e8b57 }
.strip i.missing { background: #d93025; height: 7px }
.legend span { white-space: nowrap; margin-right: .5em }
.legend i { display: inline-block; width: 1em; height: 1em; border: 1px solid #888; vertical-align: -2px }
@media (min-width: 861px) { .name { white-space: nowrap } .notes { min-width: 14em; width: 100% } }
@media (max-width: 860px) {
  body { margin: 1em } tr.headings, td:empty { display: none }
  tr { display: grid; grid-template-columns: minmax(0, 1fr) auto; padding: .4em 0 }
  td { grid-column: 1 / -1; padding: 0 } td.name { grid-column: 1; font-weight: 600 }
  td.state { grid-column: 2; padding-left: .5em } td.whole small { display: inline; margin-left: .5em }
}
</style>"""
_LISTED_FILES = 20


def render_page(status: Status | None, disks: Sequence[Disk], complaints: Sequence[str]) -> str:
    """Return the page. If the stores cannot be read, there is no status, and a complaint says why."""
    level, why = overall_verdict(status, disks, complaints)
    now = status.time if status else time.time()
    body = [
        f"<title>{level} - jma-ingest</title>",
        f"<h1>jma-ingest</h1><small>{times.iso(now)}. All times are UTC unless marked.</small>",
        f'<p id="verdict" class="{level}"><b>{level}</b> <span>{_escaped(why)}</span></p>',
        "<main><section>",
        *_complaint_table(complaints),
        *_store_table(status),
        *_disk_table(disks),
    ]
    if status:
        for state, files in status.files().items():
            body.extend(_file_table(state, files))
    body.append("</section><aside>")
    if status:
        body.extend(_radar_panel(status))
    body.append("</aside></main>")
    return _HEAD + "".join(body) + "</html>"


def _escaped(text: str) -> str:
    return escape(printable(text))


def _name_and_state(name: str, state: str) -> str:
    """Return the start of a row about a store or a disk."""
    return f'<tr><td class="name">{_escaped(name)}<td class="state {state}">{state}'


def _complaint_table(complaints: Sequence[str]) -> Iterator[str]:
    if faults := faults_among(complaints):
        yield '<h2>Daemon</h2><table id="complaints">'
        yield from (f'<tr><td class="ERROR">{_escaped(fault)}' for fault in faults)
        yield "</table>"


def _store_table(status: Status | None) -> Iterator[str]:
    yield "<h2>Stores</h2>"
    if status is None:
        yield "<p>Their status cannot be read.</p>"
        return
    if not status.stores and not status.never_arrived:
        yield "<p>Nothing has arrived yet.</p>"
        return
    yield '<table id="stores"><tr class="headings">'
    yield "<th>Store<th>State<th>Newest<th>Recent slots (short red: missing)"
    for store in status.stores:
        yield from _store_row(store, status.time)
    for product in status.never_arrived:
        yield _name_and_state(product.store, never_arrived_state(product))
        yield f'<td><td class="notes"><small>{_escaped(product.reason)}</small>'
    yield "</table>"


def _store_row(store: StoreStatus, now: int) -> Iterator[str]:
    newest = ""
    if store.newest is not None:
        newest = f"{times.iso(store.newest)}<small>{age(now - store.newest)} ago</small>"
    notes = describe_store(store, now)
    if not store.error:
        notes = notes[1:]  # The first line gives the span and its age, for which the row has columns.
    yield _name_and_state(store.store, store_state(store))
    yield f'<td class="whole">{newest}'
    yield f'<td class="notes"><div class="strip">{_strip(store)}</div>'
    yield from (f"<small>{_escaped(note)}</small>" for note in notes)


def _disk_table(disks: Sequence[Disk]) -> Iterator[str]:
    if disks:
        yield '<h2>Disks</h2><table id="disks">'
        for disk in disks:
            yield _name_and_state(disk.disk, disk_state(disk))
            yield f"<td>{_escaped(describe_disk(disk))}<small>{_escaped(disk.folder)}</small>"
        yield "</table>"


def _strip(store: StoreStatus) -> str:
    """Return a row of small bars, one for each recent slot, that shows which have arrived."""
    bars = []
    for moment, arrived in store.recent:
        state = "arrived" if arrived else "missing"
        bars.append(f'<i class="{state}" title="{times.iso(moment)} {state}"></i>')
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
        store, moment = frame
        yield f"<h2>{_escaped(store)}, {times.to_datetime(moment + 9 * times.HOUR):%Y-%m-%d %H:%M} JST</h2>"
        yield f'<img src="radar.png?{moment}" alt="The newest radar frame"><div class="legend">'
        labels = ["no data", f"&lt;{RATE_BOUNDS[0]}", *(f"≥{bound}" for bound in RATE_BOUNDS)]
        for colour, label in zip((MISSING_COLOUR, *RAIN_COLOURS), labels, strict=True):
            yield f'<span><i style="background: {colour}"></i> {label}</span> '
        yield "mm/h</div><small>Source: Japan Meteorological Agency</small>"
