"""The limits on input. Anything larger is refused before memory is allocated for it."""

MAX_DAYS = 14
MAX_SECONDS = MAX_DAYS * 86_400
MAX_SIGNALS = 1024
MAX_RATE = 100_000
MAX_TEXT_BYTES = 64 * 2**20
MAX_ROWS = 200_000
MAX_ANNOTATIONS = 500_000
# With its gaps, a recording may last this long, and so many times its recorded time in addition.
MAX_GAP_HOURS, MAX_GAP_RATIO = 48, 10
MAX_MODEL_BYTES = 2 * 2**30
MAX_WINDOW = 2880
