"""The fits that `sensitivity()` compares: over bandwidths, degrees and grids of quantiles."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from crcmodels._messages import Note, listed
from crcmodels._options import numbers_of, whole_number
from crcmodels.design.blocks import Design
from crcmodels.exceptions import IdentificationError, NotEstimableWarning, OptionError
from crcmodels.models.gcrc.bandwidth import LEAST_COVERAGE, chosen, least_covered, workable
from crcmodels.models.gcrc.core import Average, Fit, Problem, Query
from crcmodels.models.gcrc.fitting import Details
from crcmodels.models.gcrc.screening import checked_degree, names_of
from crcmodels.models.gcrc.settings import Settings

_MULTIPLES = (0.5, 0.75, 1, 1.5, 2, 3)


def variants(
    design: Design, details: Details, bandwidths: Any, degrees: Any, quantiles: Any
) -> tuple[list[tuple[Problem, list[Query]]], pd.MultiIndex, list[Note]]:
    """Return the queries for each set of ranks, the index of all their answers, and notes."""
    own = details.settings
    if quantiles is not None and own.ranks != "quantile":
        remedy = "Fit with ranks='quantile'." if len(design.endog) else "Leave it out."
        raise OptionError(
            "quantiles= applies to ranks from quantile regressions, and these are "
            f"{'given' if own.ranks == 'given' else 'from cells'}. {remedy}"
        )
    grids = {whole_number("quantiles", q, 3) for q in _each(quantiles, own.quantiles)}
    orders = {checked_degree("degrees", degree) for degree in _each(degrees, own.degree)}
    if bandwidths is not None:
        bandwidths = sorted(set(numbers_of("bandwidths", bandwidths, 0, above=True)))

    work, rows, small = [], [], []
    for grid in sorted(grids):
        problem, queries = replace(own, quantiles=grid).problem(design), []
        fit = Fit(problem, ranks=details.ranks if grid == own.quantiles else None)
        for settings in (replace(own, quantiles=grid, degree=order) for order in sorted(orders)):
            multiples = _MULTIPLES if quantiles is None else (1,)
            widths = bandwidths or np.multiply(multiples, _usual(design, details, fit, settings))
            for query in map(settings.query, widths):
                if least_covered(design, Average(fit, query))[1] < LEAST_COVERAGE:
                    small.append(query.bandwidth)
                else:
                    queries.append(query)
                    rows += [(grid, settings.degree, query.bandwidth, n) for n in names_of(design)]
        work += [(problem, queries)] if queries else []

    widths = listed(float(f"{h:.3g}") for h in sorted(set(small)))
    text = f"Too small to identify the slope: bandwidth {widths}."
    if not work:
        enough = workable(design, fit, settings, max(small))
        remedy = "Use degrees=0." if enough is None else f"Use {enough:g} or more."
        raise IdentificationError(f"{text} {remedy}")
    notes = [Note(f"{text} The table leaves that out.", NotEstimableWarning)] if small else []
    index = pd.MultiIndex.from_tuples(rows, names=["quantiles", "degree", "bandwidth", "term"])
    unused = [
        name for name, option in [("quantiles", quantiles), ("degree", degrees)] if option is None
    ]
    return work, index.droplevel(unused), notes


def _each(values: Any, default: int) -> list[Any]:
    """Read one value or several."""
    return [default] if values is None else np.ravel(np.array(values, object)).tolist() or [values]


def _usual(design: Design, details: Details, fit: Fit, settings: Settings) -> float:
    """Return the bandwidth that a fit with these settings would have."""
    same_degree = settings.degree == details.settings.degree
    if same_degree and (
        details.rule == "given" or settings.quantiles == details.settings.quantiles
    ):
        return details.bandwidth
    return chosen(design, fit, settings, details.rule if same_degree else "auto")[0].query.bandwidth
