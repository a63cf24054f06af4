"""Scoring fits against the truth, and a row of a coverage table from many such scores."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from crcmodels import Results, datasets
from crcmodels.exceptions import IdentificationError, InferenceWarning, WeakInstrumentWarning

# Draws within each bootstrap.
REPS = 199


class Outcome(NamedTuple):
    error: float
    std_error: float
    covered: float
    warned: float


Outcomes: TypeAlias = dict[str, Outcome]


def outcome_of(row: pd.Series, truth: float, warned: float = np.nan) -> Outcome:
    covered = row["lower"] <= truth <= row["upper"] if np.isfinite(row["lower"]) else np.nan
    return Outcome(row["estimate"] - truth, row["std_error"], covered, warned)


def fitted(fit: Callable[..., Results], **options: Any) -> tuple[Any, bool]:
    """Fit, and say whether the package warned about inference or weak instruments."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        results = fit(progress=False, **options)
    return results, any(w.category in (InferenceWarning, WeakInstrumentWarning) for w in caught)


def score(model: Any, sim: datasets.Simulation, term: str, **options: Any) -> Outcome:
    try:
        results, warned = fitted(model.fit, **options)
    except IdentificationError:
        return Outcome(np.nan, np.nan, np.nan, True)
    return outcome_of(results.tidy().loc[term], sim.truth[term], warned)


@dataclass(frozen=True)
class Design:
    label: str
    simulate: Callable[..., Outcomes]
    arguments: tuple[Any, ...]
    published: Sequence[tuple[float, ...]] = ()
    share_of_draws: float = 1

    @property
    def header(self) -> list[str]:
        header = ["Design", "Estimator", "Bias", "Spread", "Mean s.e.", "Coverage", "Warned"]
        return header + ["Published"] * bool(self.published)

    def lines(self, draws: int) -> list[str]:
        seeds = range(max(round(draws * self.share_of_draws), 2))
        runs = Parallel(-1)(delayed(self.simulate)(seed, *self.arguments) for seed in seeds)
        lines = []
        for j, name in enumerate(runs[0]):
            errors, std_errors, covered, warned = np.array([run[name] for run in runs], float).T
            refused = int(np.isnan(errors).sum())
            cells = [
                "" if j else self.label + (f" ({len(seeds)} draws)" * (len(seeds) != draws)),
                name + (f" ({refused} refused)" if refused else ""),
                *(
                    f"{x:z.3f}"
                    for x in (np.nanmean(errors), np.nanstd(errors), np.nanmean(std_errors))
                ),
                f"{np.nanmean(covered):.1%}",
                f"{warned.mean():.0%}".replace("nan%", ""),
            ]
            if self.published:
                bias, spread, *coverage = self.published[j]
                cells.append(
                    f"{bias:z.3f} ({spread:.3f})" + "".join(f", {c:.1%}" for c in coverage)
                )
            lines.append("| " + " | ".join(cells) + " |")
        return lines
