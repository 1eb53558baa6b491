"""`watch`: the pipeline, fed by inboxes and left alone for months."""
