"""Wording and delivery of what the package tells its caller."""

from __future__ import annotations

import difflib
import sys
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from types import FrameType

from crcmodels._storage import stored
from crcmodels.exceptions import (
    CRCWarning,
    InferenceWarning,
    NotEstimableWarning,
    SpecificationWarning,
    WeakInstrumentWarning,
)

# Lazy attributes put a frame of functools between two of ours.
_OWN_FRAMES = ("crcmodels.", "functools")
# The warnings that follow an estimate into a table, and their words there.
_FOOTNOTES: dict[object, str] = {
    WeakInstrumentWarning: "weak instruments",
    InferenceWarning: "unreliable standard errors",
    SpecificationWarning: "doubtful specification",
}


@stored("Note")
@dataclass(frozen=True)
class Note:
    """A remark for the summary. With a category, it is also a warning.

    `brief` is its few words under a table, if its category's own do not fit.
    """

    text: str
    category: type[CRCWarning] | None = None
    brief: str = ""

    @property
    def footnote(self) -> str:
        """What a table says of it, if anything."""
        return self.brief or _FOOTNOTES.get(self.category, "")

    @property
    def lasting(self) -> bool:
        """Whether it carries over to derived results, which judge their own inference."""
        return self.category not in (InferenceWarning, NotEstimableWarning, WeakInstrumentWarning)

    def quiet(self) -> Note:
        """Return it for derived results: still in their summary and tables, but not a warning."""
        return Note(self.text, None, self.footnote)


def caller() -> tuple[FrameType, int]:
    """Return the nearest frame outside this package, and its depth from the function asking."""
    frame, depth = sys._getframe(1), 1
    while frame.f_back and str(frame.f_globals.get("__name__")).startswith(_OWN_FRAMES):
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def announce(notes: Iterable[Note]) -> None:
    """Give the warnings among `notes`, pointing at the user's line."""
    for note in notes:
        if note.category is not None:
            warnings.warn(note.text, note.category, stacklevel=caller()[1])


def quoted(label: object) -> str:
    """Show a name or label, with quotes only around text."""
    return repr(str(label)) if isinstance(label, str) else str(label)


def listed(labels: Iterable[object], most: int = 6) -> str:
    """Show the first few labels and count the others."""
    items = list(labels)
    shown = ", ".join(quoted(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def counted(count: int, noun: str) -> str:
    """Return '1 row' or '1,200 rows'."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def suggestion(word: object, options: Iterable[object]) -> str:
    """Return " Did you mean 'x'?" for the nearest option, or nothing if none is near."""
    by_key = {str(option).strip().casefold(): option for option in options}
    nearest = difflib.get_close_matches(str(word).strip().casefold(), list(by_key), n=1)
    return f" Did you mean {quoted(by_key[nearest[0]])}?" if nearest else ""
