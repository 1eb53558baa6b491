"""When a field is delivered more than once, precedences and the store's history decide which values stay."""
