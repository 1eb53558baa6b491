import os
import subprocess
import sys
import textwrap

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numba.core.errors import TypingError

from jma_kernels.bitmap import spread_values
from jma_kernels.bits import SLACK, splat_word
from jma_kernels.complex_packing import Groups, unpack_complex
from jma_kernels.jit import kernel
from jma_kernels.run_length import VARIES, Tiles, fill_runs, read_runs
from jma_kernels.simple import unpack_simple, unpack_simple_rows
from jma_kernels.spans import read_spans
from jma_kernels.tiles import cut_tile, split_planes, split_tile_row
from jma_kernels.types import NAN_WORD, PackingError, Scaling, Words
from tests.kernels import reference

scalings = st.builds(
    Scaling, st.floats(-65536, 65536, width=32), st.integers(-20, 10), st.sampled_from([0, 0, -2, 1, 3])
)
randoms = st.integers(0, 2**32).map(np.random.default_rng)


def padded(data):
    return np.frombuffer(bytes(data) + b"\xa5" * SLACK, np.uint8).copy()


def pack(numbers, widths):
    text = "".join(
        f"{number:0{width}b}" if width else "" for number, width in zip(numbers, widths, strict=True)
    )
    return np.packbits([bit == "1" for bit in text]).tobytes() if text else b""


def assert_agree(kernel, plain, count):
    """Check that both decoders give the same bits or both refuse, and that the kernel stays in its output."""
    fenced = np.full(count + 64, 7, np.float32)
    try:
        expected = plain()
    except ValueError:
        with pytest.raises(PackingError):
            kernel(fenced[32:-32])
    else:
        kernel(fenced[32:-32])
        assert fenced[32:-32].tobytes() == expected.tobytes()
    assert (np.r_[fenced[:32], fenced[-32:]] == 7).all()


@pytest.mark.parametrize("width", range(33))
def test_simple(width):
    random = np.random.default_rng(width)
    for count, scaling in ((0, (1.5, 0, 0)), (257, (-3.25, -7, 0)), (64, (0.1, 3, 2)), (9, (7e3, -1, -3))):
        data = random.bytes(-(-count * width // 8))
        for given_data in (data, data[:-1]):
            assert_agree(
                lambda out, d=given_data, s=scaling: unpack_simple(padded(d), width, Scaling(*s), out),
                lambda d=given_data, s=scaling, n=count: reference.simple(d, width, s, n),
                count,
            )


@given(randoms, scalings, st.integers(0, 2), st.sampled_from([0, 0, 1, 2]), st.sampled_from([0, 0, 0, 1, -1]))
def test_complex(random, scaling, order, missing, miscount):
    number, octets, increment = (int(random.integers(1, most)) for most in (12, 5, 30))
    widths = random.integers(0, random.choice([3, 16, 33]), number).tolist()
    steps = random.integers(0, 16, number).tolist()
    lengths = [1 + increment * step for step in steps[:-1]] + [int(random.integers(1, 40))]
    reference_bits = int(random.integers(0, 15))
    descriptor_octets = octets if order else 0
    groups = Groups(
        reference_bits, missing, number, 0, 6, 1, increment, lengths[-1], 4, order, descriptor_octets
    )
    data = random.bytes(descriptor_octets * (order + 1) + -(-number * reference_bits // 8))
    data += (
        pack(widths, [6] * number)
        + pack(steps, [4] * number)
        + random.bytes(-(-int(np.dot(widths, lengths)) // 8))
    )
    count = max(sum(lengths) + miscount, 1)
    for given_data in (data, data[:-1]):
        assert_agree(
            lambda out, d=given_data: unpack_complex(padded(d), groups, scaling, out),
            lambda d=given_data: reference.complex_packing(d, groups, scaling, count),
            count,
        )


def test_complex_without_groups_is_the_reference_value():
    out = np.empty(3, np.float32)
    unpack_complex(padded(b""), Groups(0, 0, 0, 0, 0, 0, 0, 0, 0), Scaling(25.0, 3, 1), out)
    assert out.tolist() == [2.5] * 3


def encode_runs(random, width, highest, count):
    radix, symbols = 2**width - 1 - highest, []
    while count:
        length = min(int(random.choice([1, 2, 17, 300])), count) if radix > 1 else 1
        symbols.append(int(random.integers(0, highest + 1)))
        count, rest = count - length, length - 1
        while rest:
            rest, digit = divmod(rest, radix)
            symbols.append(highest + 1 + digit)
    return pack(symbols, [width] * len(symbols))


@given(randoms, st.integers(1, 32), st.booleans())
def test_run_length(random, width, damaged):
    highest, count = int(random.integers(0, min(2**width, 40))), int(random.integers(1, 900))
    table = np.r_[np.nan, random.integers(-3, 3, highest)].astype(np.float32)
    data = bytearray(encode_runs(random, width, highest, count))
    if damaged:
        data[random.integers(len(data))] ^= 1 << int(random.integers(8))
    assert_agree(
        lambda out: fill_runs(read_runs(padded(data), width, highest, table, count), out),
        lambda: reference.run_length(data, width, highest, table, count),
        count,
    )


def test_endless_digits_cannot_wrap_round_to_a_fitting_length():
    with pytest.raises(PackingError, match="more points"):
        read_runs(padded([1] + [128] * 10 + [129]), 8, 127, np.zeros(128, np.float32), 1)


@given(randoms, st.integers(1, 4), st.integers(1, 5), st.sampled_from([1, 7, 40]))
def test_tiles_painted_from_runs_are_those_cut_from_the_field(random, across, height, width):
    field = np.empty((1, 3 * height, across * width), np.float32)
    table = np.array([np.nan, 0, 2.5], np.float32)
    runs = read_runs(padded(encode_runs(random, 8, 2, field.size)), 8, 2, table, field.size)
    fill_runs(runs, field.reshape(-1))
    tiles, numbers = Tiles(runs, across * width, (height, width)), range(3 * across)[::-1]
    tiles.paint(numbers, painted := np.empty((len(numbers), height, width), np.uint32))
    for number, tile in zip(numbers, painted, strict=True):
        cut = np.empty((1, height, width), np.uint32)
        constant = cut_tile(field.view(np.uint32), number // across * height, number % across * width, cut)
        assert (cut == tile).all()
        assert tiles.constants[number] == (int(cut[0, 0, 0]) if constant else VARIES)


@given(
    st.lists(st.sampled_from([0, 0, 255, 255, 1, 170]), min_size=1, max_size=40),
    st.integers(0, 7),
    st.sampled_from([0, 0, 1, -1]),
)
def test_bitmap(octets, unused, miscount):
    octets, count = np.array(octets, np.uint8), 8 * len(octets) - unused
    values = np.arange(
        np.clip(int(np.unpackbits(octets)[:count].sum()) + miscount, 0, count), dtype=np.float32
    )

    def kernel(out):
        out[count - values.size :] = values
        spread_values(octets, values.size, out)

    assert_agree(kernel, lambda: reference.bitmap(octets, values, count), count)


def test_a_tile_is_padded_with_nan_and_split_into_byte_planes():
    fields = np.arange(2 * 5 * 7, dtype=np.float32).reshape(2, 5, 7) / 3
    tile, planes = np.empty((2, 4, 4), np.uint32), np.empty((4, 32), np.uint8)
    assert not cut_tile(fields.view(np.uint32), 4, 4, tile)
    expected = np.pad(fields[:, 4:, 4:], ((0, 0), (0, 3), (0, 1)), constant_values=np.nan)
    np.testing.assert_array_equal(tile.view(np.float32), expected)
    split_planes(tile, planes)
    assert planes.T.tobytes() == expected.tobytes()


@given(
    randoms, st.integers(1, 3), st.integers(1, 9), st.integers(1, 9), st.sampled_from([0, 0xFF00, 2**32 - 1])
)
def test_a_row_of_tiles_is_cut_and_split_in_one_pass(random, members, height, width, varying):
    fields = random.integers(0, 2**32, (members, 7, 11), np.uint32) & np.uint32(varying)
    padded_fields = np.pad(fields, ((0, 0), (0, 9), (0, 9)), constant_values=NAN_WORD)
    planes = np.empty((-(-11 // width), 4, members * height * width), np.uint8)
    for top in range(0, 7, height):
        for tile, constant in enumerate(split_tile_row(fields, top, (height, width), planes)):
            cut = padded_fields[:, top : top + height, tile * width : (tile + 1) * width].copy()
            assert planes[tile].T.tobytes() == cut.tobytes()
            assert constant == [len(set(plane)) == 1 for plane in planes[tile]]
            assert constant == split_planes(cut, np.empty_like(planes[0]))


@given(randoms, st.lists(st.tuples(st.integers(0, 32), scalings), min_size=1, max_size=4))
def test_several_fields_in_one_call(random, fields):
    data = [random.bytes(-(-20 * width // 8) + int(random.integers(3))) for width, _ in fields]
    packed = [(len(own), width, scaling) for own, (width, scaling) in zip(data, fields, strict=True)]
    unpack_simple_rows(padded(b"".join(data)), packed, out := np.empty((len(fields), 20), np.float32))
    for row, own, (width, scaling) in zip(out, data, fields, strict=True):
        assert row.tobytes() == reference.simple(own, width, scaling, 20).tobytes()


def test_spans_are_read_whole_or_refused(tmp_path):
    (path := tmp_path / "file").write_bytes(bytes(range(100)))
    with path.open("rb") as file:
        out = np.zeros(6, np.uint8)
        assert read_spans(file.fileno(), np.array([90, 3]), np.array([2, 3]), out)
        assert out.tolist() == [90, 91, 3, 4, 5, 0]
        assert not read_spans(file.fileno(), np.array([98]), np.array([3]), out)
        assert not read_spans(-1, np.array([0]), np.array([3]), out)
        with pytest.raises(ValueError, match="do not fit"):
            read_spans(file.fileno(), np.array([0]), np.array([7]), out)


def test_an_array_of_another_type_or_with_gaps_never_reaches_a_kernel():
    for tile in (np.zeros(4, np.uint16), np.zeros(8, np.uint32)[::2]):
        with pytest.raises(TypeError, match=r"No matching definition|contiguous array"):
            split_planes(tile, np.empty((4, 4), np.uint8))


def test_a_fraction_is_not_cut_to_an_integer_on_its_way_into_a_kernel():
    with pytest.raises(TypeError, match="integers"):
        cut_tile(np.zeros((1, 4, 4), np.uint32), 1.9, 0, np.empty((1, 2, 2), np.uint32))


def test_a_kernel_refuses_to_write_into_a_read_only_array():
    memory = bytes(16)
    with pytest.raises(TypeError, match="readonly"):
        split_planes(np.full(4, 7, np.uint32), np.frombuffer(memory, np.uint8).reshape(4, 4))
    assert not any(memory)


def test_a_primitive_does_not_compile_for_an_array_that_is_not_writable():
    def fill(words: Words):
        splat_word(words, 0, 7)
        return 0

    with pytest.raises(TypingError, match="store_copies"):
        kernel(fill).compiled()


@pytest.mark.integration
def test_the_kernels_give_the_same_values_without_compiling():
    """Those who measure their own code's coverage set NUMBA_DISABLE_JIT for the whole process."""
    about_compiling = "without_compiling or reaches_a_kernel or read_only or primitive or bounds_checking"
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-qx", "-W", "error", __file__, "-k", f"not ({about_compiling})"],
        env=os.environ | {"NUMBA_DISABLE_JIT": "1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout


@pytest.mark.parametrize(
    "scaling", [(float("nan"), 0, 0), (float("inf"), 0, 0), (0.0, 200, 0), (1.0, 0, -60), (1.0, 0, 32767)]
)
def test_scales_beyond_float32_are_refused(scaling):
    with pytest.raises(PackingError, match="float32"):
        unpack_simple(padded(b"\xff"), 8, Scaling(*scaling), np.empty(1, np.float32))


@pytest.mark.integration
def test_bounds_checking_sees_the_raw_loads_and_stores():
    """If it did not, fuzzing with bounds checks would prove nothing about them."""
    script = """
        import numpy as np, pytest
        from jma_kernels import bits
        from jma_kernels.jit import kernel
        from jma_kernels.types import Octets, Words, Writable

        def load(octets: Octets, words: Writable[Words]):
            return np.int64(bits.window(octets, 8))
        def splat(octets: Octets, words: Writable[Words]):
            bits.splat_word(words, 1, 0)
            return 0
        def copy(octets: Octets, words: Writable[Words]):
            bits.copy_words(words, 0, words, 1, 16)
            return 0

        for access in (load, splat, copy):
            kernel(access)(np.zeros(9, np.uint8), np.zeros(17, np.uint32))
            with pytest.raises(IndexError):
                kernel(access)(np.zeros(8, np.uint8), np.zeros(16, np.uint32))
    """
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(script)], env=os.environ | {"NUMBA_BOUNDSCHECK": "1"}
    )
    assert done.returncode == 0
