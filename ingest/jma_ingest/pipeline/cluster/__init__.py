"""A Dask cluster can take over the decoding and the staging. Only the calling process commits."""
