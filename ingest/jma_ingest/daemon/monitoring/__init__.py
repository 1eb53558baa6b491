"""This package serves the status page, metrics and health check of `--listen`. All of it is read-only."""
