"""Running a term's Python, so that integers and truth values act as the numbers they stand for.

Integers must stay integers, or ``sic.astype(str)`` gives "2111.0". But NumPy's overflow without a
word, and its True + True is True. So every operator and call of a term passes through here.
"""

from __future__ import annotations

import ast
import operator
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.typing import SeriesGroupBy

from crcmodels._messages import counted
from crcmodels.formula.formulaic_backend import FUNCTIONS, remembers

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
_IN_FLOATS = ("log", "log1p", "log2", "log10", "exp", "sqrt", "arcsinh")
_LARGEST_INTEGER = 0.999 * 2.0**63
# A longer list holds values, not columns.
_MOST_ARRAYS = 100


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


def _arrays(value: Any) -> list[Any]:
    """List what an argument or a result holds, if it is a container or a grouped column."""
    if type(value) is dict:
        value = list(value.values())
    if type(value) in (list, tuple) and len(value) <= _MOST_ARRAYS:
        return [array for item in value for array in _arrays(item)]
    return [value.obj if isinstance(value, SeriesGroupBy) else value]


def _has_integers(value: Any) -> bool:
    return any(_kind(array) in ("i", "b") for array in _arrays(value))


def _as(dtype: type | None, value: Any) -> Any:
    """Copy the integers and truth values in `value`, into `dtype` if there is one."""
    if not _has_integers(value):
        return value
    if isinstance(value, dict):
        return {key: _as(dtype, item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(_as(dtype, item) for item in value)
    if isinstance(value, SeriesGroupBy):
        options = {name: getattr(value, name) for name in ("sort", "group_keys", "dropna")}
        return _as(dtype, value.obj).groupby(
            value.keys, level=value.level, observed=True, **options
        )
    return value.copy() if dtype is None else value.astype(dtype)


def _operate(name: str, *sides: Any) -> Any:
    function, kinds = getattr(operator, name), {_kind(side) for side in sides}
    if name == "xor" and not all(_kind(side) and np.isin(side, (0, 1)).all() for side in sides):
        raise MisreadError("'^' is Python's exclusive or. Write ** for a power.")
    if name == "invert" and kinds & {"i", "f"}:
        raise MisreadError("'~' means 'not' only for True and False. For a number write (x == 0).")
    if name in _LOGIC.values() or (name, kinds) == ("mul", {"b"}) or not kinds & {"i", "b"}:
        return function(*sides)
    sides = tuple(side.astype(np.int64) if _kind(side) == "b" else side for side in sides)
    whole = all(_kind(side) == "i" or isinstance(side, int | np.integer) for side in sides)
    if not whole and not kinds <= {"i", "b", "f", ""}:
        return function(*sides)
    if whole and name != "truediv" and _fits(name, sides):
        with suppress(OverflowError):  # A constant is too large for the column's type.
            return function(*sides)
    return function(*_as(float, sides))


def _fits(name: str, sides: tuple[Any, ...]) -> bool:
    """Whether an operation on integers gives integers that NumPy can hold."""
    function = getattr(operator, name)
    if name == "pow" and np.any(sides[1] < 0):
        return False
    if name not in ("floordiv", "mod") and all(np.size(side) for side in sides):
        # These are largest at the extremes, which mostly settles it without a pass in floats.
        ends = np.ix_(*(np.array([np.min(side), np.max(side)], dtype=float) for side in sides))
        largest = function(*(map(np.abs, ends) if name == "pow" else ends))
        if np.all(np.abs(largest) < _LARGEST_INTEGER):
            return True
    return bool(np.all(np.abs(function(*_as(float, sides))) < _LARGEST_INTEGER))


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
    _check_arguments(function, arguments, options)
    if _cannot_overflow(function, [*arguments, *options.values()]):
        return function(*arguments, **options)
    owner = getattr(function, "__self__", None)
    if _kind(owner) or isinstance(owner, SeriesGroupBy):
        function, arguments = partial(_method, function.__name__), (owner, *arguments)
    return _checked(lambda given: function(*given[0], **given[1]), (arguments, options))


def _check_arguments(function: Any, arguments: tuple[Any, ...], options: Mapping[str, Any]) -> None:
    """Refuse a further argument that means one thing in R or Stata, and another here."""
    second = arguments[1] if len(arguments) > 1 else None
    if isinstance(function, np.ufunc) and len(arguments) > function.nin:
        remedy = (
            "For a logarithm to another base, write np.log(x) / np.log(base)."
            if function is np.log
            else f"It takes {counted(function.nin, 'argument')}; nest the calls for more."
        )
        raise MisreadError(
            f"NumPy's {function.__name__} would write its result into the last argument. {remedy}"
        )
    extreme = function is np.max or function is np.min
    if extreme and second is not None and isinstance(arguments[0], pd.Series):
        raise MisreadError(
            "NumPy takes the second argument for an axis. Write np.maximum(a, b) or "
            "np.minimum(a, b) to compare row by row."
        )
    if function is FUNCTIONS["C"] and (
        isinstance(second, pd.Series | int | float | str) or options.keys() & {"ref", "base"}
    ):
        raise MisreadError(
            "C takes one variable and a coding. Write C(x, Treatment(level)) to choose the base "
            "level, and C(a):C(b) to cross two variables."
        )


def _method(name: str, owner: Any, /, *arguments: Any, **options: Any) -> Any:
    return getattr(owner, name)(*arguments, **options)


def _cannot_overflow(function: Any, arguments: list[Any]) -> bool:
    """Whether a call is known to need no check, which would more than double its time."""
    if function is FUNCTIONS["I"] or function is FUNCTIONS["C"]:
        return True
    name = getattr(function, "__name__", "")
    if isinstance(function, np.ufunc):
        return name in _IN_FLOATS and all(getattr(a, "dtype", "") == np.int64 for a in arguments)
    if isinstance(getattr(function, "__self__", None), SeriesGroupBy):
        return not any(callable(part) or "prod" in str(part) for part in (name, *arguments))
    return name == "groupby"


def _checked(function: Callable[[Any], Any], arguments: Any) -> Any:
    """Call `function` on the arguments as they are, unless it is right only on floats.

    Where the two results differ, Python's own integers, which cannot overflow, decide.
    """
    if not _has_integers(arguments):
        return function(arguments)
    try:
        exact = function(_as(None, arguments))
    except Exception:  # The function is the user's.
        return function(_as(float, arguments))
    if not all(
        isinstance(part, np.number | pd.DataFrame) or _kind(part) in ("i", "b", "f")
        for part in _arrays(exact)
    ):
        return exact
    wide = _attempt(function, _as(float, arguments))
    if wide is None or _agree(exact, wide):
        return exact
    if _undefined(exact) != _undefined(wide):
        return min(exact, wide, key=_undefined)
    return exact if _agree(exact, _attempt(function, _as(object, arguments))) else wide


def _undefined(result: Any) -> int:
    return sum(int(np.sum(np.asarray(pd.isna(part)))) for part in _arrays(result))


def _attempt(function: Callable[[Any], Any], arguments: Any) -> Any:
    try:
        with warnings.catch_warnings(action="ignore"):
            return function(arguments)
    except Exception:  # It needs another type, so this one cannot judge it.
        return None


def _agree(first: Any, second: Any) -> bool:
    try:
        left, right = (np.asarray(_arrays(result), dtype=float) for result in (first, second))
    except (TypeError, ValueError):
        return False
    return left.shape == right.shape and np.array_equal(left, right, equal_nan=True)
