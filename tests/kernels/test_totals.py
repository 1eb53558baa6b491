"""The kernels of totals agree with exact arithmetic, do not drift, and refuse moves that would overrun."""

from fractions import Fraction

import numpy as np
import pytest

from jma_kernels.totals import MOVE, NONE, Peaks, Totals


def sliding_moves(steps, length, most_lacking=0):
    """Return the moves of windows of `length` steps, each of which is a rate that lasts ten minutes."""
    numbers = np.arange(steps)
    moves = np.zeros(steps, MOVE)
    moves["entering"], moves["leaving"] = numbers, np.maximum(numbers - length, NONE)
    moves["window"] = np.maximum(numbers - length + 1, NONE)
    moves["entering_weight"] = moves["leaving_weight"] = 1 / 6
    moves["entering_seconds"] = moves["leaving_seconds"] = 600
    moves["covered"] = moves["length"] = 600 * length
    moves["most_lacking"] = most_lacking
    return moves


@pytest.mark.parametrize("cells", [1, 127, 128, 300])
def test_totals_and_peaks_of_showers_and_outages(cells):
    random = np.random.default_rng(cells)
    # Spells of several steps and cells leave whole strips dry, missing or unchanged.
    spells = random.choice([0, 0, 0, np.nan, 0.1, 12.5, 260], (20, 3)).repeat(3, 0).repeat(128, 1)[:, :cells]
    rates = np.where(random.random(spells.shape) < 0.002, 3.13, spells).astype(np.float32)
    windows = np.lib.stride_tricks.sliding_window_view(rates, 6, axis=0)
    lost = np.isnan(windows).sum(axis=2)
    exact = [[sum(map(Fraction, np.nan_to_num(cell).tolist())) / 6 for cell in window] for window in windows]
    expected = np.where(lost > 3, np.nan, np.array(exact, float))

    totals, peaks = Totals(55, cells, slides=True, with_covers=True), Peaks(55, cells, slides=True)
    for moves in np.array_split(sliding_moves(60, 6, most_lacking=1800), 7):
        totals.apply(moves, rates)
        peaks.apply(moves, rates)
    np.testing.assert_allclose(totals.values, expected, rtol=2**-24)
    np.testing.assert_allclose(totals.covers, 1 - lost / 6, rtol=1e-7)
    np.testing.assert_array_equal(totals.has_gap, np.isin(lost, [4, 5]).any(axis=1))
    np.testing.assert_array_equal(peaks.highest, np.nanmax(totals.values, axis=0))
    np.testing.assert_array_equal(peaks.window, np.nanargmax(totals.values, axis=0))
    np.testing.assert_array_equal(peaks.counts, (lost <= 3).sum(axis=0))


def test_a_dry_day_after_ten_wet_years_is_exactly_zero():
    rates = np.random.default_rng(0).lognormal(0, 2, (525_600, 1)).clip(max=300).astype(np.float32)
    rates[-144:] = 0
    totals = Totals(len(rates) - 143, 1, slides=True, with_covers=False)
    totals.apply(sliding_moves(len(rates), 144), rates)
    assert totals.values[-2] > 0
    assert totals.values[-1].tobytes() == bytes(4)


def test_a_move_beyond_the_arrays_is_refused():
    rates = np.ones((4, 2), np.float32)
    with pytest.raises(ValueError, match="not there"):
        Totals(9, 2, slides=True, with_covers=False).apply(sliding_moves(5, 2), rates)
    with pytest.raises(ValueError, match="not there"):
        Totals(2, 2, slides=True, with_covers=False).apply(sliding_moves(4, 2), rates)
    with pytest.raises(ValueError, match="not there"):
        Peaks(3, 2, slides=True).apply(sliding_moves(4, 2), rates[:3])


def test_values_in_the_other_byte_order_are_refused():
    """Numba remembers an array's type without its byte order, once it has seen the native one."""
    totals = Totals(1, 1, slides=True, with_covers=False)
    totals.apply(sliding_moves(1, 1), np.frombuffer(np.array([6], np.float32).tobytes(), np.float32))
    assert totals.values.tolist() == [[1]]
    swapped = np.dtype(np.float32).newbyteorder()
    with pytest.raises(TypeError, match="byte order"):
        totals.apply(sliding_moves(1, 1), np.frombuffer(np.array([6], swapped).tobytes(), swapped))


def test_every_nan_is_missing_and_a_negative_zero_is_dry():
    rates = np.array([[0x7FC00000, 0xFFC00000, 0x7FC00001, 0x80000000]], np.uint32).view(np.float32)
    totals = Totals(1, 4, slides=True, with_covers=True)
    totals.apply(sliding_moves(1, 1), rates)
    np.testing.assert_array_equal(totals.values, [[np.nan, np.nan, np.nan, 0]])
    assert totals.covers.tolist() == [[0, 0, 0, 1]]
