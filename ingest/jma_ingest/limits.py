"""Bounds on what a file may ask of us. Each is far above anything JMA sends."""

FILE_BYTES = 4 * 2**30
FIELDS = 1_000_000
GRID_POINTS = 200_000_000
TAR_MEMBERS = 1_000
BUNDLE_MEMBERS = 500_000
BUNDLE_BYTES = 2**40
BUNDLE_LIST_BYTES = 400 * BUNDLE_MEMBERS
TAR_HEADER_BYTES = 2 * 2**20  # for one member
LZMA_DICTIONARY_BYTES = 256 * 2**20  # four times that of `xz -9`
NAME_CHARACTERS = 255  # of a member's own name; a longer one is shortened
FOLDER_CHARACTERS = 768  # of the path before that name, likewise
CSV_BYTES = 64 * 2**20
DAYS_AHEAD = 2
DAYS_BETWEEN_RUNS = 31
LEAD_DAYS = 400
LEADS = 10_000
VARIABLES = 1_000
TIME_STEPS = 20_000_000
EARLIEST_TIME = 567_993_600  # 1988; one stray date before it would stretch a store for good
