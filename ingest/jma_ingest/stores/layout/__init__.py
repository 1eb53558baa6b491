"""This package has what the layouts of all kinds of store share, and the files that hold a layout."""
