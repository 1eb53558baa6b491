"""This package hands decoding and staging to a Dask cluster. Only the calling process commits."""
