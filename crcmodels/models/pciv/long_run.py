"""The long-run effect of a regressor: Σ(slopes on it and its lags) / (1 − Σ(slopes on past y))."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from crcmodels._messages import Note, listed
from crcmodels.design.blocks import Block, Design
from crcmodels.exceptions import InferenceWarning, OptionError
from crcmodels.inference.contract import Estimate, Staged, Step
from crcmodels.models.panel.roster import units_of
from crcmodels.models.pciv import draws
from crcmodels.models.pciv.averages import Method, on_all_units
from crcmodels.models.pciv.cce import mean_names
from crcmodels.models.pciv.core import Fit, Panel
from crcmodels.models.pciv.half_panel import FACTORS, whole_and_halves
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

    def estimator(self, method: Method, panel: Panel) -> Staged:
        """Return the estimator of the average effect.

        The half-panel jackknife is applied to the effects themselves. Jackknifed slopes are
        noisier, and one over their distance from one would be biased upwards.
        """
        if not method.in_halves(panel):
            return draws.staged(method, panel, partial(self.estimate, method, panel), self.finish)
        parts = [self.estimator(Method(), part) for part in whole_and_halves(panel)]
        whole, start, finish = (
            partial(_whole, parts),
            partial(_start, parts),
            partial(_finish, parts),
        )
        return Staged(whole, start, finish, "coefficients of the halves")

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

    def cautions(
        self, design: Design, method: Method, panel: Panel, own: Floats, common: Floats
    ) -> list[Note]:
        """Warn of units that return to no long run, or barely do, given the fit's coefficients."""
        past, counted = self.sums(own, common)[1], self.weights > 0
        finding = f"average {past @ self.weights:.2f}"
        if past @ self.weights <= _NEAR_ONE:
            where = ""
            if method.in_halves(panel):
                fits, where = map(Fit, whole_and_halves(panel)), ", in some half of the panel,"
                past = np.max([self.sums(f.unit_params, f.common_params)[1] for f in fits], axis=0)
            if not (slow := counted & (past > _NEAR_ONE)).any():
                return []
            finding = (
                f"exceed {_NEAR_ONE}{where} in {slow.sum():,} of {counted.sum():,} units "
                f"({listed(units_of(design).levels[slow], 4)})"
            )
        text = (
            f"The summed slopes on past outcomes {finding}. So near one, a long-run effect is huge "
            "or does not exist, and the average is fragile. Report the short-run slopes."
        )
        return [Note(text, InferenceWarning)]


def _jackknifed(estimates: Sequence[Estimate]) -> Estimate:
    return Estimate.joined(estimates).combined(np.array([FACTORS]))


def _whole(parts: Sequence[Staged], multiplicity: Floats | None, scores: bool) -> Estimate:
    return _jackknifed([part(multiplicity, scores) for part in parts])


def _start(parts: Sequence[Staged]) -> Step:
    return partial(_steps, [part.start() for part in parts])


def _steps(steps: Sequence[Step], multiplicity: Floats) -> Floats:
    return np.array([step(multiplicity) for step in steps])


def _finish(parts: Sequence[Staged], arrays: Floats, multiplicity: Floats) -> Estimate:
    return _jackknifed([p.finish(a, multiplicity) for p, a in zip(parts, arrays, strict=True)])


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
