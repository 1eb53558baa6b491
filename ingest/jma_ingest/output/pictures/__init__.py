"""Draw the maps, animations and plumes of the `plot` command."""
