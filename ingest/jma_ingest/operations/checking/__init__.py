"""This package has `verify`, which finds damage, and `repair`, which mends it."""
