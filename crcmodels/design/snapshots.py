"""Copies of the caller's objects that later changes, as in a loop, do not reach."""

from __future__ import annotations

import copy
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
import pandas as pd


def snapshot(value: Any, module: str | None, seen: tuple[Any, ...] = ()) -> Any:
    """Copy a container, or a function of the caller's `module` with the variables that it reads."""
    if isinstance(value, dict | list | set | np.ndarray | pd.Series):
        return copy.copy(value)
    if not isinstance(value, FunctionType) or value.__globals__.get("__name__") != module:
        return value
    if value in seen or value.__dict__:  # It is recursive, or a decorator has given it a state.
        return value
    try:
        enclosed = [cell.cell_contents for cell in value.__closure__ or ()]
    except ValueError:  # It reads a variable that is not yet set.
        return value
    read = {name: value.__globals__[name] for name in names_in(value) if name in value.__globals__}
    originals = [*read.values(), *enclosed]
    copies = [snapshot(item, module, (*seen, value)) for item in originals]
    # One that reads only modules and other such functions can still be pickled by its name.
    pairs = zip(originals, copies, strict=True)
    if all(old is new and (callable(old) or isinstance(old, ModuleType)) for old, new in pairs):
        return value
    variables = value.__globals__ | dict(zip(read, copies, strict=False))
    cells = tuple(map(CellType, copies[len(read) :]))
    function = FunctionType(value.__code__, variables, value.__name__, value.__defaults__, cells)
    function.__kwdefaults__ = value.__kwdefaults__
    return function


def names_in(function: Any) -> set[str]:
    """Return the global variables and the methods that a Python function names."""
    codes = [function.__code__] if isinstance(function, FunctionType) else []
    for code in codes:
        codes += [constant for constant in code.co_consts if isinstance(constant, CodeType)]
    return {name for code in codes for name in code.co_names}
