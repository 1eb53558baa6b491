"""This package works out from a file's headers which slots of which stores the file fills.

Most bad files are refused here, before a byte is written.
"""
