"""Read and write Zarr's bytes: shards, tables, codecs and metadata."""
