"""Getting data out: of a delivery, or of a store."""
