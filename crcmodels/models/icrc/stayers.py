"""Questions about the stayers: whom to compare them with, and when they are too few."""

from typing import Any

import numpy as np

from crcmodels._messages import Note, counted
from crcmodels._options import number
from crcmodels.design.blocks import Block, Design
from crcmodels.design.bound_formula import BoundFormula
from crcmodels.design.unit_traits import unit_traits
from crcmodels.exceptions import (
    IdentificationError,
    InferenceWarning,
    NotEstimableWarning,
    OptionError,
)
from crcmodels.formula.terms import INTERCEPT
from crcmodels.inference.contract import Estimate
from crcmodels.inference.covariance import FEW_CLUSTERS
from crcmodels.inference.plan import Plan
from crcmodels.models.base_model import callers_namespace
from crcmodels.models.icrc.bandwidth import local_system
from crcmodels.models.icrc.core import Problem
from crcmodels.models.icrc.details import Details
from crcmodels.models.icrc.scores import mean
from crcmodels.models.icrc.units import Routes
from crcmodels.models.panel.roster import units_of
from crcmodels.numerics.groups import Groups
from crcmodels.numerics.types import Bools, Floats

# The most of the moving units that can pass for near-stayers.
_NEAR = 0.25


def not_identified(problem: Problem, bandwidth: float) -> Note:
    """Say why the stayers' effect is NaN, and name a bandwidth that gives it if there is one."""
    routes = problem.units.routes
    moving = routes.sizes[routes.short & (routes.determinants != 0)]
    remedy = "A binary regressor has none."
    for share in (_NEAR / 4, _NEAR / 2, _NEAR) if len(moving) else ():
        width = float(f"{np.quantile(moving, share):.2g}")
        near = bandwidth < width and np.mean(moving <= width * (1 + routes.tie)) <= 2 * _NEAR
        if near and local_system(problem, width) is not None:
            remedy = f"Try stayer_effects(bandwidth={width:g})."
            break
    text = (
        "The stayers' effect is not identified, so it and the mix are NaN: too few units are "
        f"near-stayers, whose determinant is small but not zero. {remedy}"
    )
    return Note(text, NotEstimableWarning)


def only_if_short(routes: Routes) -> OptionError:
    """Say why a panel of longer units has no estimate for its stayers."""
    if exact := int(np.count_nonzero(routes.determinants == 0)):
        return OptionError(
            f"stayer_effects() has nothing to go on: the slopes of the {counted(exact, 'unit')} "
            "whose regressors never change are not identified. compare_stayers() shows how those "
            "units differ from the movers."
        )
    return OptionError(
        "stayer_effects() is for as many periods as random coefficients. With more, "
        "sensitivity() shows what trimming does."
    )


def to_compare(routes: Routes, details: Details, near: float | None) -> Bools:
    """Flag the stayers, and the movers to compare them with."""
    stayers = routes.stayers(details.bandwidth, details.other)
    if not stayers.any():
        raise IdentificationError(
            "This fit has no stayers to compare. To compare the units that move least with the "
            "others, fit with trim=0.1."
        )
    if near is None:
        return np.ones_like(stayers)
    near = number("near", near, 1, above=True)
    within = routes.stayers(near * details.bandwidth, near * details.other)
    if not (within & ~stayers).any():
        raise OptionError(
            f"No mover is within {near:g} times the bandwidth, {details.bandwidth:.3g}. Leave out "
            "near= to compare with all movers."
        )
    return within


def traits_of(
    bound: BoundFormula, design: Design, traits: Any, data: Any
) -> tuple[Block, list[Note]]:
    """Return each unit's traits: by default, its means of the model's variables."""
    if traits is not None:
        block, notes = unit_traits(bound, design, traits, data, callers_namespace())
        return block.without([INTERCEPT]), notes
    if data is not None:
        raise OptionError("data= holds the traits to compare, so name them too.")
    rows = Block.stacked(
        design.outcome, design.varying.without(design.absorbed_slopes), design.exog
    )
    return Block(rows.names, Groups.from_codes(units_of(design).codes).mean(rows.values)), []


def difference_in_means(
    traits: Floats, weights: Floats, first: Bools, multiplicity: Floats | None, scores: bool
) -> Estimate:
    """Return the mean of each trait among the `first` units, less that among the others."""
    weights = weights if multiplicity is None else weights * multiplicity
    return mean(traits, weights * first, scores) - mean(traits, weights * ~first, scores)


def smaller_side(plan: Plan, compared: Bools, stayers: Bools) -> tuple[int, list[Note]]:
    """Count the clusters on the smaller side of a comparison. Refuse none, and warn of few."""
    count, side = min(
        (plan.count(compared & stayers), "stayers"), (plan.count(compared & ~stayers), "movers")
    )
    if not count:
        raise IdentificationError(f"None of the {side} has a weight and a value of every trait.")
    if count >= FEW_CLUSTERS or plan.cov_type == "none":
        return count, []
    text = (
        f"The {side} lie in {counted(count, 'cluster')}. With fewer than {FEW_CLUSTERS}, the "
        "standard errors of the comparison tend to be too small."
    )
    return count, [Note(text, InferenceWarning)]
