"""`--listen` serves a status page, metrics and a health check, all of which are read-only."""
