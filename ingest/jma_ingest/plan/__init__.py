"""Planning works out from a document's headers which slots of which stores it fills.

Most bad files are refused here, before a byte is written.
"""
