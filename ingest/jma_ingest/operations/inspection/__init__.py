"""`inspect` shows what is in a file, and drafts a product entry for it."""
