"""Zarr stores: what is in them, and how they change without a reader ever seeing a torn state."""
