"""Open stores and deliveries for Python programs, as xarray datasets or as GRIB fields."""
