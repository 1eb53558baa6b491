"""Looking without touching: `status`, `verify` and `inspect`."""
