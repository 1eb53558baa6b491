"""This package takes a delivered file to the stores, for `watch` and `load` alike. Start at `route.py`."""
