"""When a field is delivered more than once, precedences and the store's history settle which values stay."""
