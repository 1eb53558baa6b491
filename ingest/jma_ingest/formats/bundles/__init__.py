"""This package reads bundles, which are zips and tars that hold many deliveries and may have any name."""
