"""`python -m jma_ingest` runs the command line."""

from jma_ingest.cli import main

main()
