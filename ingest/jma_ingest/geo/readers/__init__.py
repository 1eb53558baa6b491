"""Each module here reads one format of GIS file, or holds what those readers share."""
