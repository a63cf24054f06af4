"""The errors and warnings that crcmodels raises."""

__all__ = [
    "CRCError",
    "CRCWarning",
    "CollinearityWarning",
    "DataError",
    "DroppedUnitsWarning",
    "FormulaError",
    "IdentificationError",
    "InferenceWarning",
    "LabelWarning",
    "MissingValueWarning",
    "NotEstimableWarning",
    "OptionError",
    "OptionWarning",
    "PredictionWarning",
    "SpecificationWarning",
    "WeakInstrumentWarning",
]


class CRCError(ValueError):
    """Base class of every error that crcmodels raises for bad input."""


class FormulaError(CRCError):
    """The formula does not parse, names something unknown, or does not suit the model."""


class DataError(CRCError):
    """The data cannot be used as they are."""


class IdentificationError(CRCError):
    """The model and the data do not determine the quantity asked for."""


class OptionError(CRCError, TypeError):
    """An option is unknown or has a value that is not allowed."""


class CRCWarning(UserWarning):
    """Base class of every warning that crcmodels gives."""


class MissingValueWarning(CRCWarning):
    """Rows with missing values were left out."""


class DroppedUnitsWarning(CRCWarning):
    """Units that cannot be estimated were left out."""


class CollinearityWarning(CRCWarning):
    """Redundant columns were left out."""


class LabelWarning(CRCWarning):
    """Labels look alike, or a Series may have been matched to the wrong rows."""


class SpecificationWarning(CRCWarning):
    """The formula breaks an assumption of the estimator, or may not say what was meant."""


class OptionWarning(CRCWarning):
    """An option has no effect on this fit."""


class WeakInstrumentWarning(CRCWarning):
    """The first stage is weak, overall or for some units or ranks."""


class InferenceWarning(CRCWarning):
    """Standard errors or intervals may mislead."""


class NotEstimableWarning(CRCWarning):
    """Part of what was asked for cannot be estimated, and is left out or NaN."""


class PredictionWarning(CRCWarning):
    """Some predictions are NaN because the fit says nothing about their unit or level."""
