"""What `--listen` serves. All of it is read-only."""
