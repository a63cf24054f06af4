"""How large a formula and its design may be. All limits are far above real use."""

from __future__ import annotations

import os

from crcmodels.exceptions import DataError, FormulaError

MAX_CHARACTERS = 50_000
MAX_NESTING = 30
MAX_TERMS = 2_000
MAX_FACTORS_IN_TERM = 8
# Products are multiplied out before their duplicates are removed.
MAX_PRODUCTS = 20_000
MAX_COLUMNS = 5_000
# A fit holds about this many copies of the design at its peak.
_WORKING_COPIES = 5


def require(within: bool, what: str, limit: int) -> None:
    """Refuse a formula that passes a limit."""
    if not within:
        raise FormulaError(
            f"The formula is too large: the limit on {what} is {limit:,}. "
            "Simplify it, or compute the columns first and pass them as arrays."
        )


def require_room(rows: int, widths: dict[str, int]) -> None:
    """Refuse, before allocating it, a design whose terms have these numbers of columns."""
    columns = sum(widths.values())
    needed = 8 * rows * columns * _WORKING_COPIES
    if columns <= MAX_COLUMNS and needed <= _memory():
        return
    widest = max(widths, key=widths.__getitem__)
    cause = (
        f"the limit is {MAX_COLUMNS:,} columns"
        if columns > MAX_COLUMNS
        else f"fitting that needs about {needed / 2**30:,.0f} GB, more memory than there is"
    )
    raise (FormulaError if columns > MAX_COLUMNS else DataError)(
        f"The formula expands to about {columns:,} columns of {rows:,} rows, and {cause}. "
        f"{widest!r} alone makes {widths[widest]:,}. Absorb it instead, by naming its "
        "variable after the bar, as in 'y ~ x | unit + variable'."
    )


def _memory() -> int:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows has no sysconf.
        return 32 * 2**30
