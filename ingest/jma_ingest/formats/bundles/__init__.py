"""Bundles are zips and tars that hold many deliveries, and may have any name."""
