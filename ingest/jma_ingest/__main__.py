from jma_ingest.cli import main

main()
