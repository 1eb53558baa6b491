"""Change many files as one, safely against crashes. Nothing here knows any kind of store."""
