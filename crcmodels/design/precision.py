"""Judging collinearity at the precision of the source.

Single precision, which is Stata's default, keeps seven digits. So ``age = start + t / 12`` is not
quite spanned by unit and period effects, and the rounding that is left gets a coefficient of its
own. Here such a variable is replaced by the combination that it equals up to that rounding. Each
estimator then meets an exact collinearity, and drops or refuses it in its own way.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd

from crcmodels.data import columns
from crcmodels.design.blocks import Block, Design
from crcmodels.design.bound_formula import BoundFormula
from crcmodels.design.evaluate import Evaluator, Value
from crcmodels.exceptions import CRCError
from crcmodels.formula.terms import Factor
from crcmodels.numerics.groups import Groups
from crcmodels.numerics.orthogonal import norms, orthogonalize
from crcmodels.numerics.regression import Absorber
from crcmodels.numerics.types import Bools, Floats, Ints
from crcmodels.numerics.unit_basis import UnitBasis

# The relative spacing of single precision: about five times the typical error of one rounding.
_SINGLE = float(np.finfo(np.float32).eps)
# A larger share of a variable is never put down to rounding.
_MOST = 1e-2
# What is not collinear in this many rows is not collinear in all, which are then left alone.
_TRIAL_ROWS = 20_000
_ROLES = ("varying", "exog", "endog", "derived", "instruments")


def rounding_noise(
    bound: BoundFormula, evaluator: Evaluator, values: Mapping[Factor, Value], complete: Bools
) -> dict[Factor, float]:
    """Return the share of each factor that may be rounding, where it reads single precision.

    For code, it is measured by moving those columns up or down in their last digit.
    """
    spec, noise = bound.spec, {}
    for factor, value in values.items():
        expression = bound.expressions[factor]
        if not value.columns or spec.outcome == (factor,):
            continue
        single = [
            name for name in sorted(expression.columns()) if _is_single(evaluator.input(name))
        ]
        if not single:
            continue
        noise[factor] = _SINGLE
        if expression.inputs != (single[0],) or expression.code != "_0":
            signs = np.random.default_rng(0).integers(0, 2, (len(single), len(complete)), np.int8)
            moved = {
                name: pd.Series(columns.to_floats(evaluator.input(name)) * (1 + _SINGLE * sign))
                for name, sign in zip(single, 2 * signs - 1, strict=True)
            }
            try:
                rows = slice(None) if complete.all() else np.flatnonzero(complete)
                other = evaluator.changing(moved).value(expression, rows).columns
            except CRCError:  # A spline refuses a value just beyond its outer knot.
                continue
            noise[factor] = max(map(_smooth_change, value.columns, other), default=0.0)
    return noise


def _is_single(series: pd.Series) -> bool:
    """Whether a column has been rounded to single precision, whatever dtype holds it now."""
    if series.dtype.kind != "f":
        return False
    values = columns.to_floats(series)
    for part in (values[:100], values):
        with np.errstate(over="ignore"):
            if not np.array_equal(part.astype(np.float32), part, equal_nan=True):
                return False
    # Years, dummies and halves are held exactly, up to where whole numbers begin to be skipped.
    values = values[np.isfinite(values)]
    return bool((np.rint(2 * values) != 2 * values).any() or (np.abs(values) > 2**24).any())


def _smooth_change(before: Floats, after: Floats) -> float:
    """Return the relative change, leaving out the rows that have crossed a step."""
    length, change = float(norms(before)), np.abs(after - before)
    smooth = change[change <= _MOST * length / np.sqrt(len(before))]
    return float(norms(smooth)) / length if length else 0.0


def without_rounding_noise(design: Design, shares: Mapping[str, float], *, panel: bool) -> Design:
    """Make exact each collinearity that holds up to the `shares` of noise in the variables."""
    if not any(shares.values()):
        return design
    if panel and design.unit is not None:
        design = _constant_within_units(design, Groups.from_codes(design.unit.codes), shares)
    if design.nobs > _TRIAL_ROWS:
        trial = design.take(np.arange(design.nobs) < _TRIAL_ROWS)
        if not _project(trial, {name: 10 * share for name, share in shares.items()}, panel)[1]:
            return design
    return _project(design, shares, panel)[0]


def _constant_within_units(design: Design, groups: Groups, shares: Mapping[str, float]) -> Design:
    """Flatten a variable in each unit where it moves only by rounding, as a deflated price can."""
    changed = {}
    for block in (design.varying, design.endog, design.instruments):
        for name, values in zip(block.names, block.values, strict=True):
            if shares[name]:
                high, low = (f.reduceat(values, groups.starts) for f in (np.maximum, np.minimum))
                flat = (low < high) & (high - low <= 2 * shares[name] * np.abs(high))
                if flat.any():
                    changed[name] = np.where(flat[groups.codes], high[groups.codes], values)
    return _with(design, changed)


def _project(design: Design, shares: Mapping[str, float], panel: bool) -> tuple[Design, bool]:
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
        if any(shares[name] for name in block.names):
            basis = UnitBasis(groups, list(design.varying.values) * by_unit, intercept=intercept)
            absorber = Absorber(basis, [(each.codes, each.size) for each in labels])
            changed = _spanned(block, [shares[name] for name in block.names], absorber)
            design, found = _with(design, changed), found or bool(changed)
    return design, found


def _spanned(block: Block, shares: Sequence[float], absorber: Absorber) -> dict[str, Floats]:
    """Return the projection of each noisy variable that the exact and the earlier ones span."""
    lengths = norms(block.values)
    noise = np.array(shares) * lengths
    swept, floor = absorber.absorb(block.values)
    # Each variable's coordinates on one orthogonal basis, where the rest is small algebra.
    variables = np.asarray(np.linalg.qr(swept.residuals.T, mode="r")).T
    exact = np.flatnonzero(noise == 0)
    kept = exact[orthogonalize(variables[exact], floor[exact]).kept]

    def regress(j: int, others: Ints) -> tuple[Floats, Floats, float, float]:
        """Return the slopes, what each one adds, what is left, and how much rounding can leave."""
        parts = orthogonalize(variables[others], np.zeros(len(others)))
        slopes = parts.coefficients(parts.coordinates(variables[j]))
        gains = np.abs(slopes)
        gains[parts.kept] /= norms(parts.inverse)
        allowed = min(np.hypot(noise[j], norms(slopes * noise[others])), _MOST * lengths[j])
        return slopes, gains, float(norms(variables[j] - slopes @ variables[others])), allowed

    changed = {}
    for j in np.flatnonzero(noise).tolist():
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
