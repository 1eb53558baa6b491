"""A store of observations, such as radar, has one frame for each time."""
