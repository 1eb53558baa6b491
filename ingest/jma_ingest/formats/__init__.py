"""Read JMA's files as they arrive: their names, their containers, GRIB and CSV.

Nothing here knows of stores.
"""
