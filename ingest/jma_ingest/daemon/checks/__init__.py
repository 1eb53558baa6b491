"""Test the settings against the folders, the stores and the port, without writing or creating anything.

`watch --check`, the start and a reload all use these checks. They differ only in what they do about a
problem, which `Severity` explains.
"""
