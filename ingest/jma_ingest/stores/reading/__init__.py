"""Read a store of any kind by label, even while commits change it."""
