"""Judge whether a forecast run is complete, and keep the result with its store."""
