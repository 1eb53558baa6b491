"""Kernels are the loops that Numba compiles. They take arrays and fill arrays.

A kernel does not check its indices. Each public function therefore checks its arguments before it calls one.
"""

from pathlib import Path

from jma_kernels import sources

sources.remember(Path(__file__).parent.glob("*.py"))
