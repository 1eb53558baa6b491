"""This package reads and writes Zarr's bytes: shards, tables, codecs and metadata."""
