"""This package has `inspect`, which shows what is in a file and drafts a product entry for it."""
