"""The largest inputs that are accepted. docs/formats.md lists them for users."""

MAX_CELLS = 8192
MAX_CUBE_CELLS = 640
MAX_PARAMETERS = 10_000
MAX_SAMPLES = 1_000_000
MAX_SEEDS = 100
MAX_NAME_LENGTH = 100
MAX_TEXT_BYTES = 4 * 2**20
MAX_NESTING = 16
MAX_PREDICTION_BYTES = 64 * 2**30
MAX_COMBINATIONS = 1000
MAX_POINTS = 2000
MAX_DRAWN_NUMBERS = 20_000_000


def max_cells(dimension: int) -> int:
    """Return the most cells that a grid of this dimension may have along a side."""
    return MAX_CELLS if dimension == 2 else MAX_CUBE_CELLS
