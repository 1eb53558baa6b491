"""`status` shows how fresh each store is, and which files need attention."""
