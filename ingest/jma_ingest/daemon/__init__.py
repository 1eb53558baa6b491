"""The daemon behind `watch` feeds the pipeline from inboxes, and runs unattended for months."""
