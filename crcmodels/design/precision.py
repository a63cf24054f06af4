"""Judging collinearity at the precision of the source.

Single precision, which is Stata's default, keeps seven digits. So ``age = start + t / 12`` is not
quite spanned by unit and period effects, and the rounding that is left gets a coefficient of its
own. Here such a variable is replaced by the combination that it equals up to that rounding. Each
estimator then meets an exact collinearity, and drops or refuses it in its own way.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import product

import numpy as np

from crcmodels.data import columns
from crcmodels.data.labels import Labels
from crcmodels.design.blocks import Block, Design
from crcmodels.design.bound_formula import BoundFormula
from crcmodels.design.encode import encode_blocks
from crcmodels.design.evaluate import Evaluator
from crcmodels.exceptions import CRCError
from crcmodels.formula.terms import factors_of
from crcmodels.numerics.groups import Groups
from crcmodels.numerics.orthogonal import norms, orthogonalize
from crcmodels.numerics.regression import Absorber
from crcmodels.numerics.types import Bools, Floats, Ints
from crcmodels.numerics.unit_basis import UnitBasis

# A larger share of a variable is never put down to rounding.
_MOST = 1e-2
# What is not collinear in this many rows is not collinear in all, which are then left alone.
_TRIAL_ROWS = 10_000
# Only a unit that moves by less than this share of a variable may move by rounding alone.
_NEARLY_FLAT = 1e-3
_ROLES = ("varying", "exog", "endog", "derived", "instruments")
# For each variable that has any, a draw of how far rounding may have moved it in each row.
Noise = Mapping[str, Floats]


def without_rounding_noise(design: Design, bound: BoundFormula, evaluator: Evaluator) -> Design:
    """Make exact each collinearity that holds up to the rounding of the data."""
    shaker = _Shaker(design, bound, evaluator)
    if not shaker.scales:
        return design
    if bound.panel and design.unit is not None:
        design = _constant_within_units(design, design.unit, shaker)
    if design.nobs > _TRIAL_ROWS:
        first = np.arange(_TRIAL_ROWS)
        noise = {name: 10 * draw for name, draw in shaker.noise(first).items()}
        if not _project(design.take(first), noise, bound.panel)[1]:
            return design
    noise = {name: draw for name, draw in shaker.noise(slice(None)).items() if draw.any()}
    return _project(design, noise, bound.panel)[0]


class _Shaker:
    """Moves each rounded column up or down in its last digit, and sees how the variables move.

    Terms of one column then share their noise, so it cancels between a year and its square.
    """

    def __init__(self, design: Design, bound: BoundFormula, evaluator: Evaluator) -> None:
        self._design, self._spec, self._evaluator = design, bound.spec, evaluator
        factors = factors_of(*bound.spec.regressors, *bound.spec.instruments)
        self._expressions = {factor: bound.expressions[factor] for factor in factors}
        numeric = [e for e in self._expressions.values() if e.text not in design.encoding.levels]
        rng, cycle = np.random.default_rng(0), min(len(evaluator.source), _TRIAL_ROWS + 7)
        self.scales = {
            name: 1 + step * rng.choice([-1, 1], cycle)
            for name in sorted({name for expression in numeric for name in expression.columns()})
            if (step := columns.last_digit(evaluator.input(name)))
        }

    def noise(self, keep: Bools | Ints | slice) -> Noise:
        """Return the noise, in these rows of the design, of all that reads a rounded column."""
        try:
            return self._noise(self._design.rows[keep])
        except CRCError:  # A term may need all the rows.
            return {name: draw[keep] for name, draw in self._noise(self._design.rows).items()}

    def _noise(self, positions: Ints) -> Noise:
        rows, order = np.unique(positions, return_inverse=True)
        still, shaken = self._evaluator.again({}), self._evaluator.again(self.scales)
        values, moved = {}, {}
        for factor, expression in self._expressions.items():
            value = values[factor] = still.value(expression, rows)
            if value.labels is not None:
                levels = self._design.encoding.levels[factor.text]
                codes = value.labels.positions_in(levels).clip(min=0)
                values[factor] = value.with_labels(Labels(factor.text, codes, levels))
            elif value.columns and not expression.columns().isdisjoint(self.scales):
                moved[factor] = value
                with suppress(CRCError):  # A spline refuses a value just beyond its outer knot.
                    moved[factor] = shaken.value(expression, rows)
        blocks, _, terms = encode_blocks(self._spec, values, len(rows))
        noise = {}
        for role, block in encode_blocks(self._spec, values | moved, len(rows))[0].items():
            for name, after, before in zip(
                block.names, block.values, blocks[role].values, strict=True
            ):
                if not moved.keys().isdisjoint(terms[name]):
                    # A large change is a row that has crossed a step, as of x > 0.
                    small = np.abs(after - before) <= _MOST * _typical(before)
                    noise[name] = np.where(small, after - before, 0)[order]
        return noise


def _typical(values: Floats) -> float:
    return float(norms(values) / np.sqrt(len(values)))


def _constant_within_units(design: Design, unit: Labels, shaker: _Shaker) -> Design:
    """Flatten a variable in each unit where it moves only by rounding, as a deflated price can."""
    groups = Groups(np.diff(np.searchsorted(unit.codes, np.arange(unit.size + 1))))
    probes = groups.starts + np.outer([0, 1, 2], groups.counts - 1) // 2
    changed = {}
    for block in (design.varying, design.endog, design.instruments):
        for name, values in zip(block.names, block.values, strict=True):
            # Three rows of each unit mostly show that it moves by more.
            most = _NEARLY_FLAT * np.maximum(np.abs(values[groups.starts]), _typical(values))
            if (np.ptp(values[probes], axis=0) > most).all():
                continue
            high, low = (f.reduceat(values, groups.starts) for f in (np.maximum, np.minimum))
            if not (flat := (low < high) & (high - low <= most)).any():
                continue
            if (noise := shaker.noise(flat[unit.codes]).get(name)) is not None:
                size = np.maximum.reduceat(np.abs(noise), Groups(groups.counts[flat]).starts)
                flat[flat] = (high - low)[flat] <= 2 * size
                changed[name] = np.where(flat[unit.codes], high[unit.codes], values)
    return _with(design, changed)


def _project(design: Design, noise: Noise, panel: bool) -> tuple[Design, bool]:
    """Project each variable that the others span up to noise. Also say if there was one."""
    unit = design.unit if panel or design.unit_in_bar else None
    groups = Groups(np.array([design.nobs])) if unit is None else Groups.from_codes(unit.codes)
    intercept = design.intercept or (not panel and bool(design.absorbed))
    # From the fewest effects to the most, so that a collinearity is exact wherever it can be.
    effects = [design.effects]
    if panel and design.period and all(e.name != design.period.name for e in design.effects):
        effects.append((*design.effects, design.period))  # ICRC's need not follow the bar.
    slopes = (False, True) if unit is not None and len(design.varying) else (False,)
    sides = [("endog", "derived"), ("instruments",)][: 1 + bool(len(design.instruments))]
    found = False
    for by_unit, labels, side in product(slopes, effects, sides):
        roles = ("exog", *side) if by_unit else ("varying", "exog", *side)
        block = Block.stacked(*(getattr(design, role) for role in roles))
        if not noise.keys().isdisjoint(block.names):
            basis = UnitBasis(groups, list(design.varying.values) * by_unit, intercept=intercept)
            absorber = Absorber(basis, [(each.codes, each.size) for each in labels])
            changed = _spanned(block, noise, absorber)
            design, found = _with(design, changed), found or bool(changed)
    return design, found


def _spanned(block: Block, noise: Noise, absorber: Absorber) -> dict[str, Floats]:
    """Return the projection of each noisy variable that the exact and the earlier ones span."""
    lengths = norms(block.values)
    noisy = np.array([name in noise for name in block.names])
    swept, floor = absorber.absorb(block.values)
    # Each variable's coordinates on one orthogonal basis, where the rest is small algebra.
    variables = np.asarray(np.linalg.qr(swept.residuals.T, mode="r")).T
    exact = np.flatnonzero(~noisy)
    kept = exact[orthogonalize(variables[exact], floor[exact]).kept]

    def regress(j: int, others: Ints) -> tuple[Floats, Floats, float, float]:
        """Return the slopes, what each one adds, what is left, and how much rounding can leave."""
        parts = orthogonalize(variables[others], np.zeros(len(others)))
        slopes = parts.coefficients(parts.coordinates(variables[j]))
        gains = np.abs(slopes)
        gains[parts.kept] /= norms(parts.inverse)
        pairs = zip(slopes[noisy[others]], others[noisy[others]], strict=True)
        combined = noise[block.names[j]] - sum(slope * noise[block.names[k]] for slope, k in pairs)
        allowed = min(float(norms(combined)), _MOST * lengths[j])
        return slopes, gains, float(norms(variables[j] - slopes @ variables[others])), allowed

    changed = {}
    for j in np.flatnonzero(noisy).tolist():
        slopes, gains, left, allowed = regress(j, kept)
        if left > allowed:
            kept = np.append(kept, j) if left > floor[j] else kept
            continue
        # A slope that only fits the noise would tie an innocent variable into the collinearity.
        others = kept[gains > allowed / np.sqrt(len(kept) + 1)]
        fewer, _, left, allowed = regress(j, others)
        slopes, others = (fewer, others) if left <= allowed else (slopes, kept)
        residual = swept.residuals[j] - slopes @ swept.residuals[others]
        changed[block.names[j]] = block.values[j] - residual
    return changed


def _with(design: Design, changed: Mapping[str, Floats]) -> Design:
    blocks = {}
    for role in _ROLES:
        block = getattr(design, role)
        if not changed.keys().isdisjoint(block.names):
            rows = zip(block.names, block.values, strict=True)
            blocks[role] = Block(block.names, np.array([changed.get(n, row) for n, row in rows]))
    return replace(design, **blocks)  # type: ignore[arg-type]
