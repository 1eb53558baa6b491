"""This package is the `watch` command, which feeds the pipeline from inboxes and runs alone for months."""
