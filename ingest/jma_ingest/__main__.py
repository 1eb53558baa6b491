"""This module runs the command line for `python -m jma_ingest`."""

from jma_ingest.cli import main

main()
