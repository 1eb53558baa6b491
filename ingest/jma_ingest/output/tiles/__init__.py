"""Draw the answer to a query as the tiles of a web map."""
