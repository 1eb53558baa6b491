"""The limits bound what a file may ask of us. Each is far above anything that JMA sends."""

FILE_BYTES = 4 * 2**30
FIELDS = 1_000_000
GRID_POINTS = 200_000_000
TAR_MEMBERS = 1_000
BUNDLE_MEMBERS = 500_000
BUNDLE_BYTES = 2**40
BUNDLE_LIST_BYTES = 400 * BUNDLE_MEMBERS
TAR_HEADER_BYTES = 2 * 2**20  # The limit applies to the headers of one member together.
LZMA_DICTIONARY_BYTES = 256 * 2**20  # `xz -9` uses a quarter of this.
NAME_CHARACTERS = 255  # A member's own name is shortened if it is longer.
FOLDER_CHARACTERS = 768  # The path before a member's name is shortened if it is longer.
CSV_BYTES = 64 * 2**20
DAYS_AHEAD = 2  # A reference time may be this far ahead of the clock.
DAYS_BETWEEN_RUNS = 31  # The runs in one file may be this far apart.
LEAD_DAYS = 400
LEADS = 10_000
VARIABLES = 1_000
TIME_STEPS = 20_000_000
EARLIEST_TIME = 567_993_600  # Times begin in 1988. One stray earlier date would stretch a store for good.
