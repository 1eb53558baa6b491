"""`init` writes the files that an installation under systemd needs."""
