"""The version stamp on pickled models and results.

A pickle names this package's classes and their fields. Moving or changing one that a pickle holds
needs a new `FORMAT` and a migration in `restore`; ``tests/stored`` keeps a pickle of each format.
"""

from __future__ import annotations

import pickle
from typing import Any

FORMAT = 1


def stamp(state: dict[str, Any]) -> dict[str, Any]:
    """Mark `state` with the current format."""
    return {"format": FORMAT, "state": state}


def restore(stamped: dict[str, Any]) -> dict[str, Any]:
    """Return the state in the current format."""
    if stamped["format"] > FORMAT:
        raise pickle.UnpicklingError(
            f"This pickle has format {stamped['format']}, from a newer crcmodels than this one, "
            f"which reads up to format {FORMAT}. Upgrade crcmodels."
        )
    return stamped["state"]
