"""A `_latest` view shows a store of runs by valid time, from the newest run that has each time."""
