"""Choosing units by their own first stage, as `late` does, and what that does to the estimate."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from crcmodels._messages import Note
from crcmodels._options import number, one_of
from crcmodels.design.blocks import Design
from crcmodels.exceptions import IdentificationError, OptionError
from crcmodels.inference.plan import Plan
from crcmodels.models.pciv.bias import selection_bias
from crcmodels.models.pciv.core import Fit
from crcmodels.models.pciv.evidence import Evidence
from crcmodels.models.pciv.strength import Strength
from crcmodels.numerics.types import Bools

# The briefs of the warnings that no choice of units answers.
LIKE_OLS, BIASED, WEAK_POOLED = "little more than OLS", "small-sample bias", "weak instruments"
FRAGILE, SELECTED = "fragile first stage", "selection bias"
_INHERITED = "In the fit on all units: "


@dataclass(frozen=True)
class Selection:
    """The units that `late` keeps.

    Attributes
    ----------
    reason
        What they have, in words.
    bias
        What the choice adds to the bias; NaN with several endogenous regressors.
    parent, inherited
        The evidence and the warnings of the fit that they were chosen from.
    """

    chosen: Bools
    min_f: float
    reason: str
    bias: float
    parent: Evidence
    inherited: tuple[Note, ...]

    @classmethod
    def of(
        cls, design: Design, fit: Fit, plan: Plan, among: Bools, min_f: float, sign: str | None
    ) -> Selection:
        """Choose from `among` the units of `fit` whose F is above `min_f`, with that `sign`."""
        parent, min_f, direction = Evidence.of(fit, plan), number("min_f", min_f, 0), 0
        chosen = among & (parent.unit_f > min_f)
        reason = f"a first-stage F above {min_f:g}"
        if sign is not None:
            direction = 1 if one_of("sign", sign, ("positive", "negative")) == "positive" else -1
            if len(design.instruments) > 1:
                raise OptionError(
                    "sign= needs a single instrument, whose coefficient has one sign."
                )
            chosen &= direction * Strength.of(fit).unit_params[0, 0] > 0
            reason += f" and a {sign} first stage"
        if np.count_nonzero(fit.shares[chosen]) < 2:
            raise IdentificationError(
                f"Fewer than two units with any weight have {reason}. Lower min_f"
                f"{' or drop sign=' * bool(sign)}; first_stage.conditional_f lists the statistics."
            )
        bias = 0.0 if (chosen == among).all() else np.nan
        if bias and len(design.endog) == 1:
            bias = selection_bias(fit, parent.bias, chosen, min_f, direction)
        inherited = tuple(
            replace(note, text=_INHERITED + note.text.removeprefix(_INHERITED))
            for note in design.notes
            if note.brief in (LIKE_OLS, BIASED, WEAK_POOLED, FRAGILE, SELECTED)
        )
        return cls(chosen, min_f, reason, bias, parent, inherited)

    def remark(self, total: int, refit: bool) -> Note:
        """Say what the results are, for their summary."""
        text = (
            f"This is a LATE: the average over the {self.chosen.sum():,} of {total:,} units with "
            f"{self.reason}"
        )
        again = " in the fit on all units. Its own first stage is fitted again on them alone"
        return Note(f"{text}{again * refit}.")
