"""GRIB is read in two steps: `index_fields` reads the headers, and `decode` reads the values.

The headers are read in three layers. `messages` finds the messages and their sections, `templates` says what
a section's octets mean, and `grib1` and `grib2` put those meanings together as a `Field`.
"""
