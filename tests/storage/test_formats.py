import gzip
import pickle

import pytest
from numpy.testing import assert_allclose

from crcmodels import PCIV
from crcmodels.models import storage
from tests.storage.write import FOLDER, numbers
from tests.support import fit, panel


@pytest.mark.parametrize("version", range(1, storage.FORMAT + 1))
def test_stored_results_open_whole(version):
    with gzip.open(FOLDER / f"format-{version}.pickle.gz") as file:
        stored = pickle.load(file)
    assert len(stored) == 8
    for results, names, expected in stored:
        assert list(results.params.index) == names
        assert results.model.formula.split()[-1] in results.summary().as_text()
        for actual, values in zip(numbers(results), expected, strict=True):
            assert_allclose(actual, values, rtol=1e-7, atol=1e-10)


def test_a_stored_model_fits_again():
    with gzip.open(FOLDER / "format-1.pickle.gz") as file:
        results, *_ = pickle.load(file)[0]
    assert_allclose(results.model.fit().tidy(), results.tidy())


def test_a_newer_format_asks_for_an_upgrade(monkeypatch):
    with monkeypatch.context() as future:
        future.setattr(storage, "FORMAT", storage.FORMAT + 1)
        saved = pickle.dumps(fit(PCIV, panel()))
    with pytest.raises(pickle.UnpicklingError, match="Upgrade crcmodels"):
        pickle.loads(saved)
