import pytest

from crcmodels import PCIV
from tests.models.panel.simulated import FORMULA
from tests.support import panel


@pytest.fixture(scope="module")
def data():
    return panel(units=16)


@pytest.fixture(scope="module")
def results(data):
    return PCIV.from_formula(FORMULA, data).fit()
