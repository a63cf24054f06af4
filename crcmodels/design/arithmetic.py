"""Running a term's Python, so that integers and truth values act as the numbers they stand for.

Integers must stay integers, or ``sic.astype(str)`` gives "2111.0". But NumPy's overflow without a
word, and its True + True is True. So every operator and call of a term passes through here.
"""

from __future__ import annotations

import ast
import operator
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from crcmodels.formula.formulaic_backend import remembers

_ARITHMETIC: dict[type, str] = {
    ast.Add: "add",
    ast.Sub: "sub",
    ast.Mult: "mul",
    ast.Div: "truediv",
    ast.FloorDiv: "floordiv",
    ast.Mod: "mod",
    ast.Pow: "pow",
    ast.USub: "neg",
}
_LOGIC: dict[type, str] = {ast.BitXor: "xor", ast.Invert: "invert"}
_LARGEST_INTEGER = 0.999 * 2.0**63


class MisreadError(Exception):
    """Python would run the code, but not as it reads. The message says what to write."""


def run(code: str, names: Mapping[str, Any], state: dict[str, Any]) -> Any:
    """Run `code`. Transforms such as ``center`` record what they learn in `state`, or reuse it."""
    tree = ast.fix_missing_locations(_Rerouted().visit(ast.parse(code, mode="eval")))
    routes = {"_crc_operate": _operate, "_crc_call": partial(_call, names, state)}
    return eval(compile(tree, "<formula>", "eval"), {**names, **routes})


class _Rerouted(ast.NodeTransformer):
    def __init__(self) -> None:
        self._repeated = False

    def visit(self, node: ast.AST) -> Any:
        # A transform in a lambda or a loop runs on many pieces, so it cannot remember one of them.
        outer = self._repeated
        self._repeated |= isinstance(node, ast.Lambda) or hasattr(node, "generators")
        key = ast.unparse(node) if isinstance(node, ast.Call) and not self._repeated else None
        self.generic_visit(node)
        self._repeated = outer
        if isinstance(node, ast.Call):
            arguments = [ast.Constant(key), node.func, *node.args]
            return ast.Call(ast.Name("_crc_call", ast.Load()), arguments, node.keywords)
        operation = isinstance(node, ast.BinOp | ast.UnaryOp)
        if operation and (name := (_ARITHMETIC | _LOGIC).get(type(getattr(node, "op", None)))):
            sides = [part for part in ast.iter_child_nodes(node) if isinstance(part, ast.expr)]
            return ast.Call(ast.Name("_crc_operate", ast.Load()), [ast.Constant(name), *sides], [])
        return node


def _kind(value: Any) -> str:
    """Return NumPy's letter for the values of an array, and "" for anything else."""
    if not isinstance(value, pd.Series | np.ndarray) or not value.ndim:
        return ""
    if value.dtype == object and value.size and type(np.ravel(value)[0]) is int:
        return "i" if pd.api.types.infer_dtype(np.ravel(value)) == "integer" else "O"
    return str(value.dtype.kind).replace("u", "i")


def _as(dtype: type, values: Any) -> list[Any]:
    return [value.astype(dtype) if _kind(value) in ("i", "b") else value for value in values]


def _operate(name: str, *sides: Any) -> Any:
    function, kinds = getattr(operator, name), {_kind(side) for side in sides}
    if name == "xor" and kinds != {"b"}:
        raise MisreadError("'^' is Python's exclusive or. Write ** for a power.")
    if name == "invert" and kinds & {"i", "f"}:
        raise MisreadError("'~' means 'not' only for True and False. For a number write (x == 0).")
    if name in _LOGIC.values() or (name, kinds) == ("mul", {"b"}) or not kinds & {"i", "b"}:
        return function(*sides)
    sides = tuple(side.astype(np.int64) if _kind(side) == "b" else side for side in sides)
    whole = all(_kind(side) == "i" or isinstance(side, int | np.integer) for side in sides)
    if not whole and not kinds <= {"i", "b", "f", ""}:
        return function(*sides)
    wide = function(*_as(float, sides))
    fits = whole and name != "truediv" and bool(np.all(np.abs(wide) < _LARGEST_INTEGER))
    if not fits or (name == "pow" and np.any(sides[1] < 0)):
        return wide
    try:
        return function(*sides)
    except OverflowError:  # A constant is too large for the column's type.
        return wide


def _call(
    names: Mapping[str, Any],
    state: dict[str, Any],
    key: str | None,
    function: Any,
    /,
    *arguments: Any,
    **options: Any,
) -> Any:
    if remembers(function):
        learnt = {} if key is None else state.setdefault(key, {})
        return function(*_as(float, arguments), **options, _state=learnt, _context=names)
    if isinstance(function, np.ufunc) and len(arguments) > function.nin:
        raise MisreadError(
            f"NumPy's {function.__name__} would write its result into the last argument. "
            "For a logarithm to another base, write np.log(x) / np.log(base)."
        )
    if _kind(owner := getattr(function, "__self__", None)):
        method = operator.attrgetter(function.__name__)
        return _checked(lambda own, *rest: method(own)(*rest, **options), (owner, *arguments))
    return _checked(partial(function, **options), arguments)


def _checked(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    """Call `function` on the arguments as they are, unless it is right only on floats.

    Where the two results differ, Python's own integers, which cannot overflow, decide.
    """
    if not any(_kind(argument) in ("i", "b") for argument in arguments):
        return function(*arguments)
    floats = _as(float, arguments)
    try:
        exact = function(*(a.copy() if _kind(a) in ("i", "b") else a for a in arguments))
    except Exception:  # The function is the user's.
        return function(*floats)
    if not isinstance(exact, np.number | pd.DataFrame) and _kind(exact) not in ("i", "b", "f"):
        return exact
    wide = _attempt(function, floats)
    if wide is None or _agree(exact, wide):
        return exact
    if np.sum(np.asarray(pd.isna(exact))) != np.sum(np.asarray(pd.isna(wide))):
        return min(exact, wide, key=lambda result: np.sum(np.asarray(pd.isna(result))))
    return exact if _agree(exact, _attempt(function, _as(object, arguments))) else wide


def _attempt(function: Callable[..., Any], arguments: list[Any]) -> Any:
    try:
        with warnings.catch_warnings(action="ignore"):
            return function(*arguments)
    except Exception:  # It needs another type, so this one cannot judge it.
        return None


def _agree(first: Any, second: Any) -> bool:
    try:
        left, right = np.asarray(first, dtype=float), np.asarray(second, dtype=float)
    except (TypeError, ValueError):
        return False
    return left.shape == right.shape and np.array_equal(left, right, equal_nan=True)
