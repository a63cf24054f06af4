"""When a fit of ICRC deserves a warning, and the words."""

import numpy as np

from crcmodels._messages import Note, counted, listed
from crcmodels.design.blocks import Design
from crcmodels.exceptions import InferenceWarning, NotEstimableWarning
from crcmodels.inference.covariance import concentration, lone_cluster
from crcmodels.inference.plan import Plan
from crcmodels.models.icrc.scores import Averages
from crcmodels.models.panel.roster import units_of

_FEW_STAYERS = 20


def of_averages(design: Design, fit: Averages) -> list[Note]:
    """Warn of averages that rest on few units."""
    if fit.average.scores is None:
        return []
    units, stayers = fit.problem.units, int((~fit.movers).sum())
    # A few is one unit in a small panel, and up to five in a large one.
    few = 1 if units.square else int(np.clip(units.groups.size // 50, 1, 5))
    remedy = "Its regressors barely move: raise trim=, and look at sensitivity()."
    if few > 1:
        remedy = "Their regressors barely move: try trim=0.01, and look at sensitivity()."
    scores, levels = fit.average.scores[design.intercept :], units_of(design).levels
    notes = concentration(scores, design.varying.names, levels, remedy, few)
    if units.square and fit.problem.system is not None and stayers < _FEW_STAYERS:
        text = (
            f"The period effects and common slopes rest on {counted(stayers, 'stayer')}. With "
            f"fewer than {_FEW_STAYERS}, standard errors tend to be too small. Try a larger trim=."
        )
        notes.append(Note(text, InferenceWarning))
    return notes


def of_common_slopes(design: Design, fit: Averages, plan: Plan) -> list[Note]:
    """Warn of common slopes that the data barely identify."""
    system, units, count = fit.problem.system, fit.problem.units, len(design.exog)
    if system is None or not count:
        return []
    leverage = system.leverage(units.groups.size)[-count:]
    notes = [] if plan.cov_type == "none" else lone_cluster(plan, leverage, design.exog.names)
    terms = units.square and design.exog.flagged(units.vanishing(system, fit.movers)[-count:])
    if terms:
        text = (
            f"{listed(terms)} hardly moves among stayers, as a function of the bracketed "
            "regressors would not. Its common slope is then not identified, and the averages are "
            "biased too. Remove it, or give it a random slope and add a period."
        )
        notes.append(Note(text, NotEstimableWarning))
    return notes
