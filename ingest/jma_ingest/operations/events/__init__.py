"""`events` reads the logs of the stores, and follows them as they grow."""
