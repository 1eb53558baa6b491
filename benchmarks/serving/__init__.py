"""These are the measurements of the part `serve`."""
