"""Sizes past which input is refused. docs/data.md lists them."""

MAX_ROWS = 10_000_000
MAX_COLUMNS = 2_000
MAX_LAG = 20_000
MAX_HORIZON = 100_000
MAX_WEIGHTS = 100_000
MAX_MODEL_BYTES = 64 * 2**20
MAX_MODEL_NESTING = 16
