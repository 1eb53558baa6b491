"""From a file's headers to the slots it fills. Most bad files are refused here, before a byte is written."""
