"""A store of guidance has forecasts by run, lead time and region. It has no grid and no shards."""
