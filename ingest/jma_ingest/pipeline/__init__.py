"""The pipeline takes a delivery to the stores, for `watch` and `load` alike. Start at `route.py`."""
