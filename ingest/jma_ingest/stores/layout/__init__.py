"""The layouts of all kinds of store are built from these parts, and are kept in the same form of file."""
