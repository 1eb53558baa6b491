"""JMA's files as they arrive: names, containers, GRIB and CSV. Knows nothing of stores."""
