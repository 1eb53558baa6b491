"""This package reads JMA's files as they arrive: their names, their containers, GRIB and CSV.

It knows nothing of stores.
"""
