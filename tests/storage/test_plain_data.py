"""What a pickle written today holds, and what it needs in order to open."""

import datetime
import decimal
import io
import pickle
import pickletools
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from crcmodels import PCIV, TSLS, _legacy, _storage
from crcmodels.exceptions import CRCWarning, FormulaError
from crcmodels.numerics.unit_basis import UnitBasis
from tests.storage.samples import current
from tests.support import fit, panel


@pytest.fixture(scope="module")
def pickles():
    with warnings.catch_warnings(action="ignore", category=CRCWarning):
        objects = current()
    return {name: pickle.dumps(x) for name, x in objects.items()}


def modules_named(content):
    named = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(module)
            return super().find_class(module, name)

    Recorder(io.BytesIO(content)).load()
    return named


def test_a_pickle_names_one_module(pickles):
    for name, content in pickles.items():
        assert modules_named(content) - {"operator"} == {"crcmodels._storage"}, name


def test_loading_fits_nothing(pickles, monkeypatch):
    monkeypatch.delattr(UnitBasis, "sweep")
    assert pickle.loads(pickles["PCIV bootstrap"]).bootstrap_params.shape[0] == 9
    with pytest.raises(AttributeError, match="sweep"):
        fit(PCIV, panel())


def test_it_opens_without_pyarrow(tmp_path):
    data = panel().assign(unit=lambda d: d.unit.map("u{}".format))
    results = fit(PCIV, data.convert_dtypes(dtype_backend="pyarrow"))
    (tmp_path / "fit").write_bytes(pickle.dumps(results))
    script = (
        "import pickle, sys; sys.modules['pyarrow'] = None\n"
        "fit = pickle.load(open(sys.argv[1], 'rb'))\n"
        "print(fit.unit_params.loc['u3', 'x'], fit.model.fit().params['x'])"
    )
    printed = subprocess.check_output([sys.executable, "-c", script, tmp_path / "fit"], text=True)
    expected = results.unit_params.loc["u3", "x"], results.params["x"]
    assert_allclose([*map(float, printed.split())], expected)


DAYS = pd.to_datetime(["2001-03-01", None, "1999-12-31"])
COLUMNS = {
    "objects": pd.Series(["é", 3, (1, 2)], dtype=object),
    "text": pd.Series(["a", None, "b"], dtype="string"),
    "default text": pd.Series(["a", "c", "b"]),
    "huge": pd.Series([2**63 + 1, None, 0], dtype="UInt64"),
    "flags": pd.Series([True, None, False], dtype="boolean"),
    "single": pd.Series([0.1, np.nan, 1], dtype="float32"),
    "ordered": pd.Series(pd.Categorical(["b", None, "a"], ["b", "c", "a"], ordered=True)),
    "bins": pd.Series(pd.cut([1, 5, 9], [0, 4, 10])),
    "days": pd.Series(DAYS),
    "zoned": pd.Series(DAYS.tz_localize("America/New_York")),
    "utc": pd.Series(DAYS.tz_localize("UTC")),
    "quarters": pd.Series(DAYS.to_period("Q-MAR")),
    "spans": pd.Series(DAYS - DAYS[0]),
    "boxed": pd.Series([DAYS[0], pd.NA, pd.Period("2001")], dtype=object),
    "others": pd.Series([datetime.date(2001, 1, 1), decimal.Decimal("1.5"), None]),
}


@pytest.mark.parametrize("kind", COLUMNS)
def test_columns_and_indexes_come_back_as_they_were(kind):
    column = COLUMNS[kind]
    levels = pd.MultiIndex.from_arrays([[1, 1, 2], column], names=["a", None])
    frame = pd.DataFrame({"values": column}).set_axis(pd.Index(column, name="own"))
    content = pickle.dumps(_tree([frame, levels]))
    assert not {name.split(".")[0] for name in modules_named(content)} - {"datetime", "decimal"}
    same_frame, same_levels = _storage.load(_storage.FORMAT, pickle.loads(content))
    pd.testing.assert_frame_equal(same_frame, frame, check_exact=True)
    pd.testing.assert_index_equal(same_levels, levels)


def _tree(value):
    return _storage._Writer().node(value)


@pytest.mark.parametrize(
    "values", [[1, None], [0.5, None], ["a", None], [DAYS[0], None], [DAYS[0].date(), None]]
)
def test_arrow_columns_keep_their_values(values):
    column = pd.Series(pd.arrays.ArrowExtensionArray(pa.array(values)))
    same = _storage.load(_storage.FORMAT, _tree(column))
    assert same[0] == values[0]
    assert same.isna().tolist() == [False, True]


def test_a_function_from_another_python_is_refused_and_the_rest_opens(monkeypatch):
    data, knots = panel(), pd.Series([0.0, 1.0])  # noqa: F841

    def doubled(values):
        return 2 * values

    own = TSLS.from_formula("y ~ doubled(w)", data).fit()
    plain = TSLS.from_formula("y ~ np.clip(w, knots[0], knots[1])", data).fit()
    with monkeypatch.context() as other:
        other.setattr(sys.implementation, "cache_tag", "cpython-39")
        content = pickle.dumps([own, plain])
    assert b"pandas" not in content
    same_own, same_plain = pickle.loads(content)
    assert str(same_own.summary) == str(own.summary)
    assert_allclose(same_plain.predict(data), plain.fitted_values)
    with pytest.raises(FormulaError, match=r"'doubled'.*another version of Python"):
        same_own.predict(data)


# The bytecode of ``lambda x: abs(x).clip(0)`` in each version of Python.
BYTECODES = {
    (3, 11): (
        "97007401000000000000000000007c00a6010000ab010000000000000000a00100000000000000000000"
        "000000000000000000006401a6010000ab0100000000000000005300"
    ),
    (3, 12): (
        "9700740100000000000000007c00ab010000000000006a03000000000000000000000000000000000000"
        "6401ab010000000000005300"
    ),
    (3, 13): (
        "95005b010000000000000000550035010000000000005203000000000000000000000000000000000000"
        "530135010000000000002400"
    ),
}


@pytest.mark.parametrize("version", BYTECODES)
def test_format_1_tells_another_pythons_function_by_its_bytecode(version):
    import cloudpickle

    function = lambda x: abs(x).clip(0)  # noqa: E731
    own, code = function.__code__.co_code, bytes.fromhex(BYTECODES[version])
    content = pickletools.optimize(cloudpickle.dumps(function, protocol=3))
    assert own in content
    content = content.replace(bytes([len(own)]) + own, bytes([len(code)]) + code)
    assert (_legacy._frozen(content)[2] is None) == (version == sys.version_info[:2])


def test_a_newer_format_asks_for_an_upgrade(monkeypatch):
    with monkeypatch.context() as future:
        future.setattr(_storage, "FORMAT", _storage.FORMAT + 1)
        saved = pickle.dumps(fit(PCIV, panel()))
    with pytest.raises(pickle.UnpicklingError, match="Upgrade crcmodels"):
        pickle.loads(saved)


def test_a_subclass_of_a_model_pickles():
    model = Subclass.from_formula("y ~ x", panel().assign(unused="not in the formula"))
    content = pickle.dumps(model.fit())
    assert b"not in the formula" not in content
    assert_allclose(pickle.loads(content).model.fit().params, model.fit().params)


class Subclass(TSLS):
    pass
