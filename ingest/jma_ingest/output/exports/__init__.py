"""This package writes the NetCDF and GeoTIFF files of the `export` command."""
