"""Turn the steps of some windows into the moves by which the kernels add them up."""

import numpy as np

from jma_config.values import SettingsError
from jma_ingest.query.rows import ranges
from jma_ingest.query.steps import Choice, Steps
from jma_ingest.stores.reading.values import Times
from jma_ingest.zarr_io.regions import Indices
from jma_kernels.totals import MOVE, NONE, Moves

_Changes = tuple[Indices, Indices]
"""Each change has the number of a turn, and a step that enters or leaves in that turn."""


def plan_moves(steps: Steps, choice: Choice, lengths: Times, allowed: Times, *, slides: bool) -> Moves:
    """Return the moves, in which `entering` and `leaving` are numbers of steps.

    Each window lasts for one of `lengths`, of which it may lack the `allowed` seconds. If the total `slides`,
    only the steps in which a window differs from the one before it enter and leave.
    """
    if choice.covered.max(initial=0) > np.iinfo(np.int32).max:
        raise SettingsError("a total can hold at most 68 years of data; give a shorter --sum")
    # An hour may lack 20 minutes, and its steps cover 50: so a cell may lack 10 more. It must keep some data.
    most_lacking = np.minimum(allowed - (lengths - choice.covered), choice.covered - 1).clip(min=-1)
    if slides:
        windows = _in_lanes(steps, choice, lengths.size)
        entering, leaving = _differences(choice, windows.argsort(), steps.ends.size)
    else:
        windows = np.arange(lengths.size)
        entering, leaving = _newest_first(choice), (windows[:0], windows[:0])

    counts = [np.bincount(turns, minlength=windows.size) for turns, _ in (entering, leaving)]
    sizes = np.maximum(np.maximum(*counts), 1)  # Even a window in which nothing changes takes a move.
    stops = sizes.cumsum()
    moves = np.zeros(stops[-1], MOVE)
    moves["entering"] = moves["leaving"] = moves["window"] = NONE
    for side, (_, which), count in zip(("entering", "leaving"), (entering, leaving), counts, strict=True):
        at = ranges(stops - count, stops)
        moves[side][at] = which
        moves[f"{side}_weight"][at] = steps.weights[which]
        moves[f"{side}_seconds"][at] = steps.seconds[which]
    moves["window"][stops - 1] = windows
    for name, values in (("most_lacking", most_lacking), ("covered", choice.covered), ("length", lengths)):
        moves[name][stops - 1] = values[windows]
    return moves


def _newest_first(choice: Choice) -> _Changes:
    """Return every step of every window. Their order decides the last digit of a total, so it is fixed."""
    sizes = choice.stops - choice.firsts
    rising = ranges(choice.firsts, choice.stops)
    return choice.windows.repeat(sizes), (choice.firsts + choice.stops - 1).repeat(sizes) - rising


def _in_lanes(steps: Steps, choice: Choice, count: int) -> Indices:
    """Return the windows in an order in which each shares most of its steps with the one before it.

    That is the order of time, unless the steps overlap. With hourly totals every half hour, the windows that
    end on the hour share no step with the others, and so come first.
    """
    lanes = np.zeros(count, np.int64)
    windows, newest = choice.newest_steps()
    lanes[windows] = steps.ends[newest] % steps.seconds[newest]
    return lanes.argsort(kind="stable")


def _differences(choice: Choice, turn_of_window: Indices, step_count: int) -> tuple[_Changes, _Changes]:
    """Return the steps that each turn's window has and the one before it lacks, and the reverse."""
    # Lay the turns end to end on one line. A stretch counts 1 in its own turn and -1 in the next one.
    width = step_count + 1
    own = turn_of_window[choice.windows] * width
    following = own + width
    edges = np.concatenate(
        [own + choice.firsts, own + choice.stops, following + choice.firsts, following + choice.stops]
    )
    order = edges.argsort(kind="stable")
    edges = edges[order]
    balances = np.repeat([1, -1, -1, 1], own.size)[order].cumsum()[:-1]

    def changes(balance: int) -> _Changes:
        (at,) = np.nonzero((balances == balance) & (edges[:-1] < turn_of_window.size * width))
        return np.divmod(ranges(edges[at], edges[at + 1]), width)

    return changes(1), changes(-1)
