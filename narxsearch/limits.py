"""Sizes past which input is refused. docs/data.md lists them."""

MAX_ROWS = 10_000_000
MAX_COLUMNS = 2_000
MAX_LAG = 20_000
MAX_HORIZON = 100_000
MAX_WEIGHTS = 100_000
MAX_MODEL_BYTES = 64 * 2**20
MAX_MODEL_NESTING = 16
MAX_CELLS = 50_000_000
MAX_FILE_BYTES = 512 * 2**20  # Room for MAX_ROWS of an id, a date and a value at full precision.
MAX_UNPACKED_BYTES = 256 * 2**20
MAX_LINE_BYTES = 2**20
MAX_PREAMBLE_LINES = 1_000
MAX_LEVELS = 32
# Filling gaps may grow a table to this many times its rows, or to MIN_GROWTH_ROWS if that is more.
MAX_GROWTH = 20
MIN_GROWTH_ROWS = 10_000
MAX_STATE = 2_000_000  # A network's longest delay times its channels.
MAX_SERIES = 200_000
# Squares of larger values overflow.
LARGEST_VALUE = 1e100
