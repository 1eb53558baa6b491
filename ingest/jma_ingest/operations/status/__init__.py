"""`status` shows how fresh each store is, which files need attention, and how much room is left."""
