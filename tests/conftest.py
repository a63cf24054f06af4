import os
from functools import cache
from pathlib import Path

import matplotlib
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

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


@pytest.fixture(scope="session")
def real_data():
    """Read a real data set in place. The files are not ours to redistribute."""

    @cache
    def read(name):
        if not (DATA / name).exists():
            stop = pytest.fail if os.environ.get("CRCMODELS_REQUIRE_DATA") else pytest.skip
            stop(f"{name} is not in {DATA}; set CRCMODELS_DATA to its folder")
        return pd.read_csv(DATA / name)

    return lambda name: read(name).copy()
