"""Sizes past which input is refused before anything is allocated for it."""

MAX_DAYS = 14
MAX_SECONDS = MAX_DAYS * 86_400
MAX_SIGNALS = 1024
MAX_RATE = 100_000
MAX_TEXT_BYTES = 64 * 2**20
MAX_ROWS = 200_000
MAX_MODEL_BYTES = 2 * 2**30
MAX_WINDOW = 2880
