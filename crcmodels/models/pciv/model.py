"""The PCIV model."""

from __future__ import annotations

from typing import Any

from crcmodels._options import flag, public
from crcmodels._storage import stored
from crcmodels.design.arrays import restate
from crcmodels.exceptions import OptionError
from crcmodels.inference.plan import COV_TYPES, Plan
from crcmodels.models.base_model import Model
from crcmodels.models.panel.roster import Roster, slopes_by_default
from crcmodels.models.pciv.cce import require_period, with_means
from crcmodels.models.pciv.fitting import fit_fields
from crcmodels.models.pciv.results import PCIVResults


@stored("PCIV")
class PCIV(Model):
    """Per-cluster instrumental variables (Bates and Kim 2023).

    Each unit gets its own first and second stage, and the estimate is the average of the unit
    slopes. With no instruments it is the mean-group estimator. Most users start from
    `from_formula`; this constructor takes arrays, frames or patsy design matrices.

    Parameters
    ----------
    dependent
        The outcome.
    exog
        Regressors with a common slope. With neither `endog` nor `varying`, each gets a slope per
        unit instead. A column of ones is the intercept.
    endog, instruments
        Endogenous regressors, with a slope per unit, and their excluded instruments.
    unit, time
        Each row's unit and period. By default, the levels of a two-level index.
    weights
        Each unit's share of the average. A weight that varies within a unit is averaged there.
    varying
        Exogenous regressors with a slope per unit.
    absorb
        Labels whose common effects are absorbed, one column for each.
    intercept
        Whether each unit has an intercept even if `exog` has no column of ones.
    cce
        As in `from_formula`.
    """

    _panel = True
    _cce = False

    @public
    def __init__(
        self,
        dependent: Any,
        exog: Any = None,
        endog: Any = None,
        instruments: Any = None,
        *,
        unit: Any = None,
        time: Any = None,
        weights: Any = None,
        varying: Any = None,
        absorb: Any = None,
        intercept: bool = True,
        cce: bool = False,
    ) -> None:
        blocks = {"exog": exog, "varying": varying, "endog": endog, "instruments": instruments}
        given = restate(
            dependent, {**blocks, "bar": absorb}, intercept=flag("intercept", intercept)
        )
        self.formula = None
        spec = slopes_by_default(given.spec)
        self._bind(spec, given.source, unit=unit, time=time, weights=weights)
        self._use_cce(cce)

    def _use_cce(self, cce: bool) -> None:
        self._cce = flag("cce", cce)
        if self._cce:
            require_period(self._design)

    @classmethod
    @public
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        weights: Any = None,
        unit: Any = None,
        time: Any = None,
        cce: bool = False,
    ) -> PCIV:
        """Build the model from a formula.

        Parameters
        ----------
        formula
            ``outcome ~ common + [endogenous ~ instruments] + [varying] | unit + effects``.
            Bracketed terms get a slope per unit; with no brackets, every regressor does.
        data
            A pandas or polars frame.
        weights
            Each unit's share of the average: a column's name, an array or a Series. A weight
            that varies within a unit is averaged there.
        unit, time
            The unit and the period, if they are not the first two names after the bar.
        cce
            Whether each unit also gets its own slopes on the periods' means of the outcome, the
            regressors and the instruments (Pesaran 2006), which absorbs shocks that hit units
            unequally.
        """
        model, spec, source = cls._parsed(formula, data, unit, time, weights)
        model._bind(slopes_by_default(spec), source, unit=unit, time=time, weights=weights)
        model._use_cce(cce)
        return model

    @public
    def fit(
        self,
        cov_type: str = "analytic",
        *,
        clusters: Any = None,
        debiased: bool = True,
        bias_correction: bool = False,
        reps: int = 999,
        seed: Any = None,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> PCIVResults:
        """Estimate the model.

        Parameters
        ----------
        cov_type
            "analytic" (also "robust" or "clustered"), "bootstrap", "jackknife", "bates-kim" for
            equation (4) of the paper, or "none".
        clusters
            Clusters that nest the units: a column's name, an array or a Series.
        debiased
            Whether to apply G/(G−1) and use t with G−1 degrees of freedom, for G clusters.
        bias_correction
            Whether to correct the small-sample bias. With instruments, this is Fuller's estimator
            in each unit on a pooled first stage, which is this package's own construction.
            Without them it is the half-panel jackknife. The default is the paper's estimator.
        reps, seed
            The number of bootstrap draws, and their seed.
        n_jobs
            Worker processes for resampling, or -1 for one per core. It changes no number.
        progress
            Whether to show a progress bar. By default, only once a run has taken two seconds.
        """
        known = COV_TYPES | {"bates-kim": "bates-kim"}
        plan = Plan.checked(cov_type, known, debiased, reps, seed, n_jobs, progress)
        if flag("bias_correction", bias_correction) and plan.cov_type == "bates-kim":
            raise OptionError(
                "cov_type='bates-kim' is the paper's formula for the paper's estimator. With "
                "bias_correction=True, use the default covariance, 'jackknife' or 'bootstrap'."
            )
        design = self._sample(clusters)
        roster = Roster(with_means(design) if self._cce else design)
        return PCIVResults(**fit_fields(self._origin, roster, plan, bool(bias_correction)))
