"""Mending a store from itself. Its tables, its rain and its view all follow from its shards."""
