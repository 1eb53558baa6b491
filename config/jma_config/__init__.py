"""The settings say how an installation runs, and the catalog says which products it knows.

Both are validated and frozen, and know nothing of the pipeline.
"""
