"""Checks on the options of public functions."""

from __future__ import annotations

import functools
import inspect
import math
import numbers
from collections.abc import Callable, Collection
from typing import Any, ParamSpec, TypeVar

import numpy as np

from crcmodels._messages import listed, suggestion
from crcmodels.exceptions import OptionError

P = ParamSpec("P")
R = TypeVar("R")
WHAT_TO_USE_INSTEAD = (
    "Cluster by the unit or by a coarser group, which allows any correlation over time, and add "
    "period effects to take out the shocks that units share."
)
_NO_KERNELS = f" Only TSLS has kernel standard errors. {WHAT_TO_USE_INSTEAD}"
# Options that are often given to the wrong step or model.
_ELSEWHERE = {
    "from_formula": {"clusters": " Pass it to fit().", "cov_type": " Pass it to fit()."},
    "fit": {
        "weights": " Pass it to from_formula().",
        "kernel": _NO_KERNELS,
        "bandwidth": _NO_KERNELS,
    },
}


def public(function: Callable[P, R]) -> Callable[P, R]:
    """Mark an entry point: a misspelt keyword gets a suggestion, and NumPy keeps quiet.

    What floating-point warnings would report (a singular unit, a zero variance) is tested for
    directly, and comes out as a named warning, an error, or NaN with its reason.
    """
    parameters = inspect.signature(function).parameters
    known = [name for name in parameters if name not in ("self", "cls")]
    positional = [name for name, p in parameters.items() if p.kind is not p.KEYWORD_ONLY]
    title = function.__qualname__.removesuffix(".__init__")
    hints = _ELSEWHERE.get(function.__name__, {})

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> R:
        if len(args) > len(positional):
            takes = listed(name for name in positional if name in known) or "nothing"
            raise OptionError(
                f"{title}() takes {takes} by position, and no more. Put several values in a "
                "list, and pass other options by name."
            )
        for name in kwargs:
            if name not in known:
                hint = hints.get(name) or suggestion(name, known)
                raise OptionError(
                    f"{title}() has no option {name!r}.{hint} "
                    f"It takes {listed(known, most=len(known))}."
                )
        with np.errstate(all="ignore"):
            return function(*args, **kwargs)

    return checked


def lazy(function: Callable[[Any], R]) -> functools.cached_property[R]:
    """Mark an attribute that is computed on first use, as quietly as an entry point."""
    return functools.cached_property(public(function))


def one_of(name: str, value: object, options: Collection[str]) -> str:
    """Return `value` if it is among `options`."""
    if isinstance(value, str) and value in options:
        return value
    raise OptionError(
        f"{name}={value!r} is not available here.{suggestion(value, options)} "
        f"Choose from {listed(options, most=len(options))}."
    )


def whole_number(name: str, value: Any, least: int) -> int:
    """Return `value` if it is an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise OptionError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def number(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf, *, above: bool = False
) -> float:
    """Return `value` if it is finite and in [low, high), or in (low, high) with `above`."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        real = float(value)
        if math.isfinite(real) and real < high and (real > low if above else real >= low):
            return real
    limits = [f" {'above' if above else 'at least'} {low:g}"] if low > -math.inf else []
    limits += [f" below {high:g}"] if high < math.inf else []
    raise OptionError(f"{name} must be a finite number{' and'.join(limits)}, not {value!r}.")


def numbers_of(
    name: str, values: Any, low: float = -math.inf, *, above: bool = False
) -> list[float]:
    """Return one or several numbers as a list, each checked as by `number`."""
    items = np.ravel(np.asarray(values, dtype=object)).tolist() or [values]
    return [number(name, item, low, above=above) for item in items]


def flag(name: str, value: object) -> bool:
    """Return `value` if it is True or False."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    raise OptionError(f"{name} must be True or False, not {value!r}.")
