"""The benchmarks measure speed and memory, beside a peer where there is one. Start them with `make bench`."""
