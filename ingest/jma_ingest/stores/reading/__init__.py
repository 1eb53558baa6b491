"""This package reads a store of any kind by label, also while commits change it."""
