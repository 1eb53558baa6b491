"""Describe, read, write and mend stores.

Each kind of store has a folder: `observations`, `runs`, `latest`, `series` and `guidance`. What the kinds
share is in `layout`, `reading`, `writing`, `corrections` and `mending`. `kinds.py` connects the two groups.
"""
