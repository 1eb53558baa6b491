"""A store is mended from its own shards, from which its tables, rain and `_latest` view follow."""
