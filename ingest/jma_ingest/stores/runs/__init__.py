"""A store of runs has gridded forecasts by the start of the run and the lead time."""
