"""The long-run effect of a regressor: Σ(slopes on it and its lags) / (1 − Σ(slopes on past y))."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from crcmodels._messages import Note, listed
from crcmodels.design.blocks import Block, Design
from crcmodels.exceptions import InferenceWarning, OptionError
from crcmodels.inference.contract import Estimate
from crcmodels.models.panel.roster import units_of
from crcmodels.models.pciv.averages import Method, on_all_units
from crcmodels.models.pciv.cce import mean_names
from crcmodels.models.pciv.core import Panel
from crcmodels.models.pciv.scores import propagate
from crcmodels.numerics.types import Bools, Floats, Ints

# A column is another one shifted if they agree on this many rows, and differ on none.
_AGREEING = 5
# Above this persistence, a unit's long-run effect is over twenty times its short-run one.
_NEAR_ONE = 0.95


@dataclass(frozen=True)
class LongRun:
    """The coefficients that the effect sums: flags over the unit's own, then the common ones."""

    on_term: Bools
    on_outcome: Bools
    weights: Floats

    @classmethod
    def of(cls, design: Design, panel: Panel, term: str) -> LongRun:
        """Find the lags of `term` and of the outcome by their values, however they are spelt."""
        if panel.times is None:
            raise OptionError(
                "long_run needs the order of the periods. Pass time= to the model, as numbers, "
                "dates or an ordered Categorical."
            )
        block, outcome = Block.stacked(design.varying, design.endog, design.exog), design.outcome
        shifts = _Shifts(units_of(design).codes, panel.times)
        source = block.values[block.names.index(term)]
        on_term = np.array(
            [shifts.match(v, source) or shifts.match(source, v) for v in block.values]
        )
        on_term[block.names.index(term)] = True
        on_outcome = np.array([shifts.match(v, outcome.values[0]) for v in block.values])
        if (on_term & on_outcome).any():
            raise OptionError(f"{term!r} is a past outcome. Pass long_run another regressor.")
        rest = block.without([*block.flagged(on_term | on_outcome), *mean_names(design)])
        _refuse_other_forms(rest.names, term, outcome.names[0])
        constant = np.zeros(int(design.intercept), dtype=bool)
        return cls(np.append(constant, on_term), np.append(constant, on_outcome), panel.weights)

    def sums(self, own: Floats, common: Floats) -> tuple[Floats, Floats]:
        """Return each unit's summed slopes on the term, and on past outcomes."""
        size = len(own)
        term, past = (own[f[:size]].sum(0) + common[f[size:]].sum() for f in self._flags)
        return term, past

    @property
    def _flags(self) -> tuple[Bools, Bools]:
        return self.on_term, self.on_outcome

    def finish(self, own: Floats, common: Floats, multiplicity: Floats) -> Estimate:
        """Average the effects, given a draw's coefficients."""
        (term, past), weights = self.sums(own, common), self.weights * multiplicity
        effects = np.where(weights > 0, term / (1 - past), 0)
        return Estimate(np.array([effects @ weights / weights.sum()]))

    def estimate(
        self, method: Method, panel: Panel, multiplicity: Floats | None, scores: bool
    ) -> Estimate:
        """Fit, and average the effects."""
        fit = method.fit(panel, multiplicity)
        pairs = zip(fit.open, (fit.unit_params, fit.common_params), strict=True)
        term, past = self.sums(*(np.where(flags, np.nan, values) for flags, values in pairs))
        effects, size = term / (1 - past), len(fit.unit_params)
        mean = effects @ fit.shares
        if not scores:
            return Estimate(np.array([mean]))
        loadings = (self.on_term[:, None] + self.on_outcome[:, None] * effects) / (1 - past)
        loadings *= fit.shares
        shared = propagate(fit, loadings[None, :size], loadings[None, size:].sum(axis=-1))
        return Estimate(np.array([mean]), on_all_units(fit, shared + fit.shares * (effects - mean)))

    def cautions(self, design: Design, own: Floats, common: Floats) -> list[Note]:
        """Warn of units that return to no long run, or barely do."""
        slow = (self.sums(own, common)[1] > _NEAR_ONE) & (self.weights > 0)
        if not slow.any():
            return []
        text = (
            f"The slopes on past outcomes sum to more than {_NEAR_ONE} in {slow.sum():,} of "
            f"{np.count_nonzero(self.weights):,} units ({listed(units_of(design).levels[slow], 4)})"
            ". Their long-run effects are huge or do not exist, so the average is fragile. Report "
            "the short-run slopes, or fit again without those units."
        )
        return [Note(text, InferenceWarning)]


class _Shifts:
    """Recognises a column that is another one some periods earlier."""

    def __init__(self, units: Ints, times: Ints) -> None:
        span = int(times.max()) + 1
        cells = units.astype(np.int64) * 2 * span + times
        self._order, self._longest = np.argsort(cells, kind="stable"), span - 1
        self._cells = cells[self._order]
        self._probes = np.unique(np.linspace(0, len(cells) - 1, 500).astype(int))

    def match(self, lagged: Floats, source: Floats) -> bool:
        steps = range(1, self._longest + 1)
        return any(
            self._agree(lagged, source, k, self._probes)
            and self._agree(lagged, source, k, np.arange(len(source)))
            for k in steps
        )

    def _agree(self, lagged: Floats, source: Floats, steps: int, at: Ints) -> bool:
        earlier = np.searchsorted(self._cells, self._cells[at] - steps)
        found = self._cells[earlier] == self._cells[at] - steps
        now, then = lagged[self._order[at[found]]], source[self._order[earlier[found]]]
        return len(now) >= _AGREEING and bool(np.ptp(then) and np.allclose(now, then, 1e-6, 0))


def _refuse_other_forms(names: tuple[str, ...], term: str, outcome: str) -> None:
    """Refuse terms through which the regressor or the outcome acts in some other way."""
    columns = {*_columns(term), *_columns(outcome)}
    # A change is zero in the long run.
    others = [n for n in names if columns & _columns(n) and not re.match(r"(lag\()?diff\(", n)]
    if others:
        raise OptionError(
            f"long_run sums the slopes on {term!r}, on its lags and on lags of {outcome!r}, but "
            f"the model also has {listed(others)}. Write it with only those, in levels, or "
            "compute the effect from unit_params."
        )


def _columns(name: str) -> set[str]:
    """Return the words of a term's name that are neither functions, modules nor options."""
    return set(re.findall(r"(?<![\w.])[^\W\d][\w.]*(?![\w.(=])", re.sub(r"\[.*?\]", "", name)))
