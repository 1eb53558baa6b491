"""Change a store of any kind: take deliveries in, grow its axes and prune it.

Start at `commit_deliveries` in `deliveries.py`, which calls on most of the other modules in turn.
"""
