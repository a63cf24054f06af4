import pytest

from tests.support import FORMULAS, fit, panel


@pytest.fixture(params=FORMULAS, ids=lambda model: model.__name__, scope="module")
def model(request):
    return request.param


@pytest.fixture
def data():
    return panel()


@pytest.fixture(scope="module")
def clean(model):
    return fit(model, panel(), weights="size", clusters="region")
