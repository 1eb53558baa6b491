"""`verify` finds damage, and `repair` mends it."""
