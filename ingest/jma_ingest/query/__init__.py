"""A query says what is asked of a store: which times, which cells and which quantity."""
