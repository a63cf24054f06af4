"""The attributes and methods of linearmodels' ``IV2SLS``, built when they are asked for."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from crcmodels._messages import announce, listed
from crcmodels._options import public
from crcmodels.data.frames import Source
from crcmodels.design.blocks import Block, Design
from crcmodels.design.new_data import NewData, linear_combination
from crcmodels.exceptions import DataError, OptionError
from crcmodels.formula.terms import INTERCEPT
from crcmodels.models.base_model import Model
from crcmodels.models.tsls.screening import pooled_of
from crcmodels.numerics.orthogonal import orthogonalize
from crcmodels.numerics.types import Bools, Floats


class LikeIV2SLS(Model):
    """A pooled model as linearmodels shows one: the rows used, in the order of the data."""

    # What the user called the column of ones.
    _ones = "const"

    @property
    def _used(self) -> Design:
        return self._fitted or self._design

    @property
    def dependent(self) -> Any:
        """The outcome, with ``.pandas``, ``.ndarray``, ``.cols`` and ``.shape``."""
        return self._their_data(self._used.outcome)

    @property
    def exog(self) -> Any:
        """The intercept and the exogenous regressors, likewise. Absorbed effects are left out."""
        return self._their_data(self._regressors().without(self._used.endog.names))

    @property
    def endog(self) -> Any:
        """The endogenous regressors, likewise."""
        return self._their_data(self._used.endog)

    @property
    def instruments(self) -> Any:
        """The excluded instruments, likewise."""
        return self._their_data(self._used.instruments)

    @property
    def weights(self) -> Any:
        """The weights, likewise, with a mean of one."""
        weights = self._used.row_weights
        values = np.ones(self._used.nobs) if weights is None else weights
        return self._their_data(Block(("weights",), values[None]))

    @property
    def has_constant(self) -> bool:
        """Whether there is an intercept, or effects or regressors that add up to one."""
        design = self._used
        if design.intercept or design.absorbed:
            return True
        ones = np.ones((1, design.nobs))
        return not orthogonalize(np.concatenate([self._regressors().values, ones])).kept[-1]

    @property
    def notnull(self) -> Bools:
        """For each row of the data, whether it is used."""
        flags = np.zeros(len(self._bound.source), dtype=bool)
        flags[self._used.rows] = True
        return flags

    @property
    def isnull(self) -> Bools:
        """For each row of the data, whether it is left out."""
        return ~self.notnull

    @staticmethod
    def estimate_parameters(x: Any, y: Any, z: Any, kappa: float) -> Floats:
        """Return linearmodels' k-class estimate from plain arrays."""
        from linearmodels.iv import IV2SLS

        return IV2SLS.estimate_parameters(x, y, z, kappa)

    @public
    def wresids(self, params: Any) -> Floats:
        """Return `resids` times the root of the weights."""
        design = self._used
        root = None if design.row_weights is None else np.sqrt(design.row_weights)
        values: Floats = (
            design.outcome.values - self._coefficients(params) @ self._regressors().values
        )
        values *= 1 if root is None else root
        if design.absorbed:
            values = pooled_of(design).absorber(root).absorb(values)[0].residuals
        return values.T[np.argsort(design.rows)]

    @public
    def resids(self, params: Any) -> Floats:
        """Return the residuals at `params`, net of any absorbed effects, as one column."""
        return self.wresids(params) / np.sqrt(self.weights.ndarray)

    @public
    def predict(
        self,
        params: Any,
        *,
        exog: Any = None,
        endog: Any = None,
        data: Any = None,
        eval_env: int = 2,
    ) -> pd.DataFrame:
        """Return the regressors times `params`, without any absorbed effects.

        Give either `data`, or the columns of `exog` and `endog` in the order of `params`.
        `eval_env` is not needed, as the formula's names were looked up when the model was built.
        """
        coefficients, parts = (
            self._coefficients(params),
            [p for p in (exog, endog) if p is not None],
        )
        if (data is None) == (not parts):
            raise OptionError("Give either data=, or exog= and endog=.")
        if data is None:
            data = _side_by_side(parts)
            # Frames of the model's own columns go by name, so that categories are coded as before.
            if self.formula is not None or not self._has_every_column(data):
                return pd.DataFrame(
                    {"predictions": self._in_order(data) @ coefficients}, data.index
                )
        source, names = Source.of(data), self._regressor_names()
        new = NewData.of(self._bound, self._used.encoding, source)
        slopes = np.array(
            [name in self._used.exog.names + self._used.endog.names for name in names]
        )
        variables = new.variables(
            instruments=self._used.outcome.names != self._design.outcome.names
        )
        values = linear_combination(
            variables, np.array(names)[slopes].tolist(), coefficients[slopes]
        )
        announce(dict.fromkeys(new.notes))
        return pd.DataFrame({"predictions": values + coefficients[~slopes].sum()}, source.index)

    @property
    def linearmodels_names(self) -> list[str]:
        """What linearmodels would call each of `params`. Restrictions may use these names too."""
        design, names = self._used, self._regressor_names()
        own = {*design.exog.names, *design.endog.names}
        other = {INTERCEPT: self._ones if self._ones not in own else INTERCEPT}
        if self.formula is None:
            other |= {name: re.sub(r"\[T\.(.*)\]$", r".\1", name) for name in own}
        return [other.get(name, name) for name in names]

    def _regressor_names(self) -> list[str]:
        """Name the coefficients that a fit reports."""
        design, names = self._used, self.exog_names
        return names[design.intercept :] if self._names is None and design.absorbed else names

    def _regressors(self) -> Block:
        design = self._used
        given = Block.stacked(design.exog, design.endog)
        rows, names = dict(zip(given.names, given.values, strict=True)), self._regressor_names()
        return Block(tuple(names), np.array([rows.get(n, np.ones(design.nobs)) for n in names]))

    def _their_data(self, block: Block) -> Any:
        from linearmodels.iv.data import IVData

        order = np.argsort(self._used.rows)
        index = self._bound.source.index[self._used.rows[order]]
        return IVData(pd.DataFrame(block.values.T[order], index, list(block.names)))

    def _coefficients(self, params: Any) -> Floats:
        names = self._regressor_names()
        if isinstance(params, pd.Series) and set(params.index) == set(names):
            params = params[names]
        if np.size(params) != len(names):
            raise OptionError(f"params needs {len(names)} values, for {listed(names, most=12)}.")
        return np.asarray(params, dtype=float).ravel()

    def _has_every_column(self, frame: pd.DataFrame) -> bool:
        spec = self._bound.spec
        return all(term[0].text in frame for term in (*spec.exog, *spec.endog))

    def _in_order(self, frame: pd.DataFrame) -> Floats:
        names = self._regressor_names()
        if set(names) <= set(frame.columns):
            frame = frame[names]
        if frame.shape[1] != len(names) or any(t.kind not in "biuf" for t in frame.dtypes):
            raise DataError(
                f"exog and endog need {len(names)} columns of numbers between them, for "
                f"{listed(names, most=12)}. Or pass a frame of the model's variables as data=."
            )
        return frame.to_numpy(dtype=float, na_value=np.nan)


def _side_by_side(parts: list[Any]) -> pd.DataFrame:
    """Join arrays by position. pandas objects must agree on their rows."""
    parts = [part.pandas if type(part).__name__ == "IVData" else part for part in parts]
    indexes = [part.index for part in parts if isinstance(part, pd.Series | pd.DataFrame)]
    frames = [pd.DataFrame(part) for part in parts]
    if len({len(frame) for frame in frames}) > 1 or not all(i.equals(indexes[0]) for i in indexes):
        raise DataError("exog and endog must have the same rows, in the same order.")
    joined = pd.concat([frame.reset_index(drop=True) for frame in frames], axis=1)
    return joined.set_axis(indexes[0]) if indexes else joined
