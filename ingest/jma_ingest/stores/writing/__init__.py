"""This package changes a store of any kind: it takes deliveries in, grows axes and prunes.

Start at `commit_deliveries` in `deliveries.py`, which calls on most of the other modules in turn.
"""
