"""Write the NetCDF and GeoTIFF files of the `export` command."""
