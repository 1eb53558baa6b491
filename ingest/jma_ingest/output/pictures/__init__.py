"""This package draws the maps, animations and plumes of the `plot` command."""
