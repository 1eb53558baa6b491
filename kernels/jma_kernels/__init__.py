"""Numba kernels: arrays in, arrays out. Each public function checks its arguments, then runs unchecked."""

from pathlib import Path

from jma_kernels import sources

sources.remember(Path(__file__).parent.glob("*.py"))
