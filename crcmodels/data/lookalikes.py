"""Labels that a reader would group otherwise than a computer does."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict

import numpy as np
import pandas as pd

from crcmodels._messages import listed

# What astype(str) and Stata make of a missing value. "NA" and "None" are often real labels.
_MISSING_AS_TEXT = ("nan", "NaN", "<NA>", "NaT", ".")
_WHOLE_NUMBER = re.compile(r"0*(\d+?)(?:\.0+)?")


def doubtful_text(levels: pd.Index, name: str) -> list[str]:
    """Describe the labels that look alike, and those that spell a missing value."""
    spellings = defaultdict(list)
    for level in levels.tolist():
        spellings[_as_read(str(level))].append(level)
    texts = []
    if alike := [group for group in spellings.values() if len(group) > 1]:
        # Escapes show what differs where the eye cannot, as between the two forms of an accent.
        shown = "; ".join(", ".join(map(ascii, group[:6])) for group in alike[:3])
        more = f"; and {len(alike) - 3:,} more sets" if len(alike) > 3 else ""
        texts.append(
            f"Labels of {name!r} that differ only by case, spaces, invisible characters or "
            f"spelling of the same symbol count as different: {shown}{more}. If they mean the "
            f"same, merge them, as with .replace({{{alike[0][1]!a}: {alike[0][0]!a}}})."
        )
    candidates = (level for text in _MISSING_AS_TEXT for level in spellings.get(text.lower(), ()))
    if absent := list(dict.fromkeys(level for level in candidates if level in _MISSING_AS_TEXT)):
        texts.append(
            f"{name!r} has the label {listed(absent)}, which is text and counts as a level like "
            f"any other. If it means missing, say so with .replace({absent[0]!r}, None)."
        )
    return texts


def _as_read(text: str) -> str:
    if not (text.isascii() and text.isprintable()):
        seen = (c for c in text if c.isspace() or unicodedata.category(c) not in ("Cf", "Cc"))
        text = unicodedata.normalize("NFKC", "".join(seen))
    text = " ".join(text.split()).casefold()
    number = _WHOLE_NUMBER.fullmatch(text) if text[:1] == "0" or text[-1:] == "0" else None
    return number[1] if number else text


def doubtful_numbers(levels: pd.Index, name: str) -> list[str]:
    """Describe the floating-point labels that rounding has split or merged."""
    values = np.sort(levels.to_numpy(dtype=getattr(levels.dtype, "numpy_dtype", levels.dtype)))
    values = values[np.isfinite(values)]
    if len(values) < 2:
        return []
    if np.spacing(np.abs(values).max()) > 1:
        return [
            f"{name!r} is stored as {values.dtype}, which cannot hold every whole number as "
            f"large as {np.abs(values).max():.0f}, so different labels may have become one. Read "
            "it from its source as integers or text."
        ]
    close = np.flatnonzero(np.diff(values) <= 4 * np.spacing(np.abs(values[1:])))
    if not (close := close[values[close + 1] - values[close] < 1]).size:
        return []
    pair = ", ".join(map(str, values[close[0] : close[0] + 2]))
    return [
        f"Labels of {name!r} that differ only by rounding count as different: {pair}. If they "
        "mean the same, merge them with .round()."
    ]
