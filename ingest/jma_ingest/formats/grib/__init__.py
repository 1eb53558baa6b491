"""GRIB in three layers: messages and sections, templates, fields."""
