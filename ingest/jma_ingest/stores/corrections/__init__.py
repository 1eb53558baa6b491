"""This package decides which delivery supplies a field that has been delivered more than once."""
