import os
from functools import cache
from pathlib import Path

import matplotlib
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

from tests.support import FORMULAS, fit, panel

DATA = Path(os.environ.get("CRCMODELS_DATA", Path(__file__).parents[2] / "shared" / "data"))

matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=15,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CRCMODELS_NO_SKIPS"):
        report.outcome, report.longrepr = "failed", f"No test may skip here. {report.longrepr[-1]}"
    return report


@pytest.fixture(scope="session")
def real_data():
    """Read a real data set in place. The files are not ours to redistribute."""

    @cache
    def read(name):
        if not (DATA / name).exists():
            pytest.skip(f"{name} is not in {DATA}; set CRCMODELS_DATA to its folder")
        return pd.read_csv(DATA / name)

    return lambda name: read(name).copy()


@pytest.fixture(params=FORMULAS, ids=lambda model: model.__name__, scope="module")
def model(request):
    return request.param


@pytest.fixture
def data():
    return panel()


@pytest.fixture(scope="module")
def clean(model):
    return fit(model, panel(), weights="size", clusters="region")
