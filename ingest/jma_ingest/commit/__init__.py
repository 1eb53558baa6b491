"""This package changes many files as one, safely against crashes. It knows no kind of store."""
