"""Numba kernels: arrays in, arrays out. Each public function checks its arguments, then runs unchecked."""
