"""A series store repeats another store's values in chunks that are long in time and small in space."""
