"""The worked example at the top of a kernel's module gives the values that it claims."""

import doctest

import pytest

from jma_kernels import bitmap, bits, complex_packing, run_length, simple, totals


@pytest.mark.parametrize(
    "module", [bits, simple, complex_packing, run_length, bitmap, totals], ids=lambda module: module.__name__
)
def test_the_worked_example_is_true(module):
    results = doctest.testmod(module, verbose=False)
    assert results.attempted > 0
    assert results.failed == 0
