"""Tidy tables: estimates with their statistics, p-values and intervals."""

from __future__ import annotations

import numpy as np
import pandas as pd
import scipy

from crcmodels._options import number
from crcmodels.exceptions import OptionError
from crcmodels.numerics.types import Floats


def tidy(
    index: pd.Index, estimates: Floats, std_errors: Floats, df: int | None, level: float = 0.95
) -> pd.DataFrame:
    """Return a tidy table, from t with `df` degrees of freedom or else the normal."""
    with np.errstate(all="ignore"):
        statistic = estimates / std_errors
    tail = (1 + level) / 2
    if df is None:
        critical, pvalue = scipy.special.ndtri(tail), 2 * scipy.special.ndtr(-np.abs(statistic))
    else:
        critical = scipy.special.stdtrit(df, tail)
        pvalue = 2 * scipy.special.stdtr(df, -np.abs(statistic))
    columns = {
        "estimate": estimates,
        "std_error": std_errors,
        "statistic": statistic,
        "pvalue": pvalue,
        "lower": estimates - critical * std_errors,
        "upper": estimates + critical * std_errors,
    }
    return pd.DataFrame(columns, index=index.copy(), copy=True)


def confidence_level(value: float | None, level: float | None, alpha: float | None) -> float:
    """Read linearmodels' `level`, statsmodels' `alpha`, or a positional `value` that is either."""
    if sum(given is not None for given in (value, level, alpha)) > 1:
        raise OptionError("Give the confidence level once: as level=0.95 or as alpha=0.05.")
    if alpha is not None:
        return 1 - number("alpha", alpha, 0, 1, above=True)
    if value is not None:
        value = number("level", value, 0, 1, above=True)
        return 1 - value if value < 0.5 else value
    return 0.95 if level is None else number("level", level, 0, 1, above=True)
