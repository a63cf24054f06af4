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
import pandas as pd

from crcmodels.data import columns
from crcmodels.design.blocks import Block, Design
from crcmodels.design.bound_formula import BoundFormula
from crcmodels.design.encode import encode_blocks
from crcmodels.design.evaluate import Evaluator, Value
from crcmodels.exceptions import CRCError
from crcmodels.formula.terms import Factor, factors_of
from crcmodels.numerics.groups import Groups
from crcmodels.numerics.orthogonal import norms, orthogonalize
from crcmodels.numerics.regression import Absorber
from crcmodels.numerics.types import Floats, Ints
from crcmodels.numerics.unit_basis import UnitBasis

# A larger share of a variable is never put down to rounding.
_MOST = 1e-2
# What is not collinear in this many rows is not collinear in all, which are then left alone.
_TRIAL_ROWS = 10_000
_ROLES = ("varying", "exog", "endog", "derived", "instruments")
# For each variable that has any, a draw of how far rounding may have moved it in each row.
Noise = Mapping[str, Floats]


def rounding_noise(
    bound: BoundFormula,
    evaluator: Evaluator,
    values: Mapping[Factor, Value],
    blocks: Mapping[str, Block],
    rows: Ints | slice,
) -> Noise:
    """Move each rounded column up or down in its last digit, and see how the `blocks` move.

    Terms of one column then share their noise, so it cancels between a year and its square.
    """
    spec = bound.spec
    factors = [f for f in factors_of(*spec.regressors, *spec.instruments) if values[f].columns]
    moved, rng = {}, np.random.default_rng(0)
    for name in sorted({name for f in factors for name in bound.expressions[f].columns()}):
        if step := columns.last_digit(column := evaluator.input(name)):
            pattern = 1 + step * rng.choice([-1, 1], min(len(column), _TRIAL_ROWS + 7))
            moved[name] = pd.Series(columns.to_floats(column) * np.resize(pattern, len(column)))
    if not moved:
        return {}
    shaken, changed = evaluator.changing(moved), dict(values)
    for factor in factors:
        if not bound.expressions[factor].columns().isdisjoint(moved):
            with suppress(CRCError):  # A spline refuses a value just beyond its outer knot.
                changed[factor] = shaken.value(bound.expressions[factor], rows)
    noise: dict[str, Floats] = {}
    for role, block in encode_blocks(spec, changed, blocks["exog"].values.shape[1])[0].items():
        for name, after, before in zip(block.names, block.values, blocks[role].values, strict=True):
            after -= before
            # A large change is a row that has crossed a step, as of x > 0.
            after[~(np.abs(after) <= _MOST * norms(before) / np.sqrt(len(before)))] = 0
            noise |= {name: after} if after.any() else {}
    return noise


def without_rounding_noise(design: Design, noise: Noise, *, panel: bool) -> Design:
    """Make exact each collinearity that holds up to the `noise` in the variables."""
    if not noise:
        return design
    if panel and design.unit is not None:
        design = _constant_within_units(design, Groups.from_codes(design.unit.codes), noise)
    if design.nobs > _TRIAL_ROWS:
        trial = design.take(np.arange(design.nobs) < _TRIAL_ROWS)
        if not _project(trial, {name: 10 * n[:_TRIAL_ROWS] for name, n in noise.items()}, panel)[1]:
            return design
    return _project(design, noise, panel)[0]


def _constant_within_units(design: Design, groups: Groups, noise: Noise) -> Design:
    """Flatten a variable in each unit where it moves only by rounding, as a deflated price can."""
    changed = {}
    for block in (design.varying, design.endog, design.instruments):
        for name, values in zip(block.names, block.values, strict=True):
            if name in noise:
                high, low = (f.reduceat(values, groups.starts) for f in (np.maximum, np.minimum))
                size = np.maximum.reduceat(np.abs(noise[name]), groups.starts)
                if (flat := (low < high) & (high - low <= 2 * size)).any():
                    changed[name] = np.where(flat[groups.codes], high[groups.codes], values)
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
