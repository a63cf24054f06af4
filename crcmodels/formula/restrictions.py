"""Linear restrictions on named coefficients, from text or from arrays."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from crcmodels._messages import listed, suggestion
from crcmodels.exceptions import FormulaError, OptionError
from crcmodels.formula import backend
from crcmodels.numerics.types import Floats

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"


def restrictions(spec: Any, value: Any, names: Sequence[str]) -> tuple[Floats, Floats]:
    """Return R and q of the hypothesis Rθ = q."""
    if isinstance(spec, tuple) and len(spec) == 2 and np.ndim(spec[0]) > 0:
        spec, value = spec
    if isinstance(spec, Mapping):
        spec = [f"{left} = {right}" for left, right in spec.items()]
    if isinstance(spec, list | tuple) and spec and all(isinstance(item, str) for item in spec):
        spec = ", ".join(spec)
    if isinstance(spec, str):
        if value is not None:
            raise OptionError("Write the value in the restriction, as in 'a + b = 1'.")
        return _from_text(spec, names)
    if isinstance(spec, pd.DataFrame) and set(spec.columns) <= set(names):
        spec = spec.reindex(columns=list(names), fill_value=0)
    try:
        matrix = np.atleast_2d(np.asarray(spec, dtype=float)) @ np.eye(len(names))
        values = np.asarray(0 if value is None else value, dtype=float).ravel()
        return matrix, np.broadcast_to(values, len(matrix))
    except (TypeError, ValueError):
        raise OptionError(
            f"A restriction is text such as 'a = b', or a matrix with {len(names)} columns, one "
            "for each of params, and with one value for each of its rows."
        ) from None


def describe(matrix: Floats, values: Floats, names: Sequence[str]) -> list[str]:
    """Spell each restriction."""
    spelt = []
    for row, value in zip(matrix, values, strict=True):
        parts = [
            f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):g} '}{name}"
            for weight, name in zip(row, names, strict=True)
            if weight
        ]
        spelt.append(f"{' '.join(parts).removeprefix('+ ')} = {value + 0.0:g}")
    return spelt


def _from_text(text: str, names: Sequence[str]) -> tuple[Floats, Floats]:
    """Swap the names for plain ones first: they may hold brackets, quotes and operators."""
    spellings = {f"`{name}`": j for j, name in enumerate(names)}
    spellings |= {name: j for j, name in enumerate(names) if not re.fullmatch(_NUMBER, name)}
    longest_first = "|".join(map(re.escape, sorted(spellings, key=len, reverse=True)))
    known = re.compile(rf"(?<![\w.])(?:{longest_first})(?![\w.:(\[])")
    if unknown := re.search(r"[^\W\d][^\s=+*/,-]*", re.sub(_NUMBER, "0", known.sub(" ", text))):
        word = text[text.find(unknown[0].split("0")[0]) :].split()[0].split("=")[0]
        raise FormulaError(
            f"{word!r} in the restriction is not a coefficient.{suggestion(word, names)} "
            f"The coefficients are {listed(names, most=12)}."
        )
    plain = known.sub(lambda match: f" v{spellings[match[0]]} ", text)
    plain = re.sub(rf"(?<!\w){_NUMBER}", lambda m: np.format_float_positional(float(m[0])), plain)
    try:
        matrix, values = backend.constraints(plain, [f"v{j}" for j in range(len(names))])
    except Exception:  # formulaic fails in many ways on malformed restrictions.
        matrix = values = np.empty((0, len(names)))
    if not len(matrix) or not matrix.any(axis=1).all():
        raise FormulaError(
            f"{text!r} is not a linear restriction on the coefficients. Write it as in "
            "'a + 2 * b = 1', and separate several by commas."
        )
    return matrix, values
