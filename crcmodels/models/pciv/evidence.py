"""What the paper's fit shows about the instruments, which decides the warnings of either fit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from crcmodels.inference.covariance import WEAK_F
from crcmodels.inference.plan import Plan
from crcmodels.models.pciv.bias import Bias
from crcmodels.models.pciv.core import Fit
from crcmodels.models.pciv.strength import Strength, wald_f
from crcmodels.numerics.types import Bools, Floats

# An estimate is mostly OLS once it has gone this far there, and hardly OLS below this.
_MOSTLY_OLS, _HARDLY_OLS = 0.5, 0.1
# First stages have both signs if this share of the units is strong with the rarer one.
_MINORITY = 0.1


@dataclass(frozen=True)
class Evidence:
    """The strength of the first stage, and the bias that it leaves.

    Attributes
    ----------
    average_f, unit_f
        The Wald F of the average first stage, and each unit's least conditional F.
    strong
        Whether most units are strong even allowing for serial correlation. A weak average then
        means that their first stages cancel.
    both_signs
        Whether strong units differ in sign beside a common part, which hampers the correction.
    """

    average_f: Floats
    unit_f: Floats
    bias: Bias
    strong: bool
    both_signs: bool

    @classmethod
    def of(cls, fit: Fit, plan: Plan) -> Evidence:
        """Weigh the first stage of `fit`."""
        strength, bias, counted, panel = Strength.of(fit), Bias.of(fit), fit.shares > 0, fit.panel
        unit_f = strength.conditional_f().min(axis=0)
        clear = counted & (unit_f > WEAK_F * bias.kappa)
        strong = clear.sum() > counted.sum() / 2 and bool((bias.lean < _HARDLY_OLS).all())
        rarer = min((clear & (sign * strength.unit_params[0, 0] > 0)).sum() for sign in (1, -1))
        mixed = len(panel.instruments) == 1 and rarer >= _MINORITY * counted.sum()
        shared = bool(panel.effects or len(panel.common))
        average_f = np.array([wald_f(average, plan) for average in strength.average(fit.shares)])
        return cls(average_f, unit_f, bias, strong, strong and mixed and shared)

    @property
    def weak_average(self) -> Bools:
        """Flag the regressors whose average first stage is weak, and not for cancelling."""
        return (self.average_f < WEAK_F) & (not self.strong)

    @property
    def like_ols(self) -> Bools:
        """Flag the regressors whose estimate in the paper's fit may be little more than OLS."""
        return self.weak_average | (self.bias.lean > _MOSTLY_OLS)
