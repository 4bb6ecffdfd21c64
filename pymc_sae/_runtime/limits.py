"""The stated limits. Past one, the package refuses at once."""

from pymc_sae.errors import DataError

MAX_DESIGN_COLUMNS = 500
MAX_FORMULA_CHARACTERS = 50_000
MAX_FORMULA_DEPTH = 300  # of operations inside one another, which Python follows by recursion
MAX_FORMULA_PRODUCTS = 100_000  # in multiplying out a power of a sum
MAX_LINE_CHARACTERS = 2_000_000  # of a text file: Arrow must find a line's end in each block
MAX_UNPACKED_BYTES = 1_000_000_000  # a workbook, or a gzipped file that is read whole
MAX_WORKBOOK_CELLS = 50_000_000
MAX_DRAW_BYTES = 4_000_000_000
MAX_LOG_LIKELIHOOD_VALUES = 10_000_000


def check_draw_memory(n_values: int, argument: str) -> None:
    """Refuse a number of draws that would take too much memory."""
    n_bytes = 8 * n_values  # as doubles
    if n_bytes > MAX_DRAW_BYTES:
        raise DataError(
            f"The requested draws would take {n_bytes / 1e9:,.1f} GB of memory, and the limit "
            f"is {MAX_DRAW_BYTES / 1e9:g} GB. Ask for fewer with {argument}."
        )
