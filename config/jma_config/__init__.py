"""This package holds the settings and the product catalog.

Both are validated and frozen, and know nothing of the pipeline.
"""
