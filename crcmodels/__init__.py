"""Regressions with correlated random coefficients, one formula away."""

from crcmodels import _legacy, datasets, exceptions
from crcmodels.models.base_results import Results
from crcmodels.models.gcrc.model import GCRC
from crcmodels.models.gcrc.results import GCRCResults
from crcmodels.models.icrc.model import ICRC
from crcmodels.models.icrc.results import ICRCResults
from crcmodels.models.pciv.model import PCIV
from crcmodels.models.pciv.results import PCIVResults
from crcmodels.models.tsls.model import TSLS
from crcmodels.models.tsls.results import TSLSResults
from crcmodels.report import bridges as _bridges
from crcmodels.report.compare import compare
from crcmodels.report.escaping import Latex

__version__ = "0.2.0"

__all__ = [
    "GCRC",
    "ICRC",
    "PCIV",
    "TSLS",
    "GCRCResults",
    "ICRCResults",
    "Latex",
    "PCIVResults",
    "Results",
    "TSLSResults",
    "compare",
    "datasets",
    "exceptions",
]

_legacy.install()
_bridges.watch_for_table_libraries()
