"""Linear restrictions on named coefficients, from text or from arrays."""

from __future__ import annotations

import ast
import re
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from crcmodels._messages import listed, suggestion
from crcmodels.exceptions import FormulaError, OptionError
from crcmodels.formula.terms import as_spelt, spellings
from crcmodels.numerics.types import Floats

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_ENCLOSED = re.compile(r"\(((?:[^()]|\([^()]*\))*=(?:[^()]|\([^()]*\))*)\)(?=\s*(?:,|$))")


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
    if isinstance(spec, pd.Series):
        spec = spec.to_frame().T
    if isinstance(spec, pd.DataFrame) and not isinstance(spec.columns, pd.RangeIndex):
        if unknown := [label for label in spec.columns if label not in names]:
            raise _unknown(str(unknown[0]), names)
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
    longest_first = sorted(names, key=len, reverse=True)
    # A name that is a number stands for the coefficient only in backticks.
    patterns = (
        f"`{re.escape(n)}`" if re.fullmatch(_NUMBER, n) else spellings(n) for n in longest_first
    )
    known = re.compile(rf"(?<![\w.])(?:{'|'.join(patterns)})(?![\w.:(\[])")

    def plain_name(match: re.Match[str]) -> str:
        if (name := as_spelt(match[0], names)) not in names:
            raise _unknown(name, names)
        return f" v{names.index(name)} "

    masked = re.sub(rf"(?<!\w){_NUMBER}(?!\w)", " ", known.sub(" ", text))
    if unknown := re.search(r"\w[^\s=+*/,-]*", masked):
        raise _unknown(unknown[0], names)
    plain = known.sub(plain_name, text)
    rows: list[Floats] = []
    try:
        # statsmodels' users write "(a = 0), (b = 0)".
        for restriction in _ENCLOSED.sub(r"\1", plain).split(","):
            sides = [
                _affine(ast.parse(s.strip(), mode="eval").body, len(names))
                for s in re.split("==?", restriction)
            ]
            rows += [left - right for left, right in pairwise(sides)] or sides
    except (SyntaxError, ValueError):
        rows = []
    if not rows or not all(row[:-1].any() and np.isfinite(row).all() for row in rows):
        raise FormulaError(
            f"{text!r} is not a linear restriction on the coefficients. Write it as in "
            "'a + 2 * b = 1', and separate several by commas."
        )
    return np.array(rows)[:, :-1], -np.array(rows)[:, -1]


def _affine(node: ast.expr, size: int) -> Floats:
    """Return the weight of each coefficient in an expression, and then its constant."""
    if isinstance(node, ast.Name):
        return 1.0 * (np.arange(size + 1) == int(node.id[1:]))
    if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
        return np.append(np.zeros(size), node.value)
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
        return _affine(node.operand, size) * (-1 if isinstance(node.op, ast.USub) else 1)
    if isinstance(node, ast.BinOp):
        left, right = _affine(node.left, size), _affine(node.right, size)
        if isinstance(node.op, ast.Add | ast.Sub):
            return left + right if isinstance(node.op, ast.Add) else left - right
        if isinstance(node.op, ast.Mult) and not left[:-1].any():
            return left[-1] * right
        if isinstance(node.op, ast.Mult | ast.Div) and not right[:-1].any():
            return left * right[-1] if isinstance(node.op, ast.Mult) else left / right[-1]
    raise ValueError("The expression is not linear.")


def _unknown(word: str, names: Sequence[str]) -> FormulaError:
    return FormulaError(
        f"{word!r} in the restriction is not a coefficient.{suggestion(word, names)} "
        f"The coefficients are {listed(names, most=12)}."
    )
