"""The one path from a delivered file to the stores, for `watch` and `load` alike."""
