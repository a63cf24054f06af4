import gc
import os
import signal
import subprocess
import sys
import textwrap

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from crcmodels import TSLS, exceptions
from crcmodels.inference import kept_draws
from crcmodels.inference.contract import Estimate, Staged
from crcmodels.inference.plan import Plan
from crcmodels.inference.resampling import cluster_counts, replicate
from tests.support import FORMULAS, fit, panel


# Python 3.12 warns whenever a process with threads forks, as the multiprocessing backend does.
@pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
@pytest.mark.parametrize("model", FORMULAS)
def test_a_seed_gives_the_same_draws_on_any_backend(model):
    def draws(**options):
        return fit(model, panel(), cov_type="bootstrap", reps=12, **options).bootstrap_params

    serial = draws(seed=5)
    assert_array_equal(draws(seed=5, n_jobs=2), serial)
    for backend in ("threading", "multiprocessing"):
        with joblib.parallel_config(backend=backend, n_jobs=2):
            assert_array_equal(draws(seed=5), serial)
    assert not np.allclose(draws(seed=6), serial)


def test_draws_and_intervals_equal_refits_on_resampled_clusters():
    data, formula = panel(), "y ~ w + [x ~ z + z2]"
    model = TSLS.from_formula(formula, data)
    results, analytic = (
        model.fit("bootstrap", clusters="unit", reps=30, seed=0),
        model.fit(clusters="unit"),
    )
    refits = []
    for draw in range(30):
        units = np.repeat(np.arange(24), cluster_counts(results._plan, draw).astype(int))
        rows = data.set_index("unit").loc[units].assign(copy=np.repeat(np.arange(24), 14))
        refits.append(TSLS.from_formula(formula, rows).fit(clusters="copy"))
    params = np.array([refit.params for refit in refits])
    t = np.array([(refit.params - results.params) / refit.std_errors for refit in refits])

    assert_allclose(results.bootstrap_params, params)
    assert_allclose(results.cov, np.cov(params.T))
    assert_allclose(
        results.conf_int(0.9, method="percentile").T, np.quantile(params, [0.05, 0.95], 0)
    )
    expected = analytic.params.values - np.quantile(t, [0.95, 0.05], 0) * analytic.std_errors.values
    assert_allclose(results.conf_int(0.9, method="studentized").T, expected)


def test_failed_replications_are_counted_and_never_averaged_as_zeros():
    data = panel().assign(rare=lambda d: d.w.where(d.unit == 0, d["size"]))
    model = TSLS.from_formula("y ~ rare + [x ~ z] | unit + year", data)
    with pytest.warns(exceptions.InferenceWarning, match="of 40 replications.*'rare'"):
        results = model.fit("bootstrap", reps=40, seed=0)
    absent = sum(cluster_counts(results._plan, draw)[0] == 0 for draw in range(40))
    assert results.n_failed == absent > 0
    assert f"{absent} failed" in str(results.summary)
    assert_allclose(results.std_errors, results.bootstrap_params.std())
    assert model.fit("jackknife").std_errors.isna().tolist() == [True, False]


def test_the_progress_bar(capsys):
    fit(TSLS, panel(), cov_type="bootstrap", reps=5, progress=False)
    assert not capsys.readouterr().err
    fit(TSLS, panel(), cov_type="bootstrap", reps=5, progress=True)
    assert "5/5" in capsys.readouterr().err


INTERRUPTED = """
    import multiprocessing, time
    import tqdm
    from crcmodels import PCIV, datasets

    def report(bar, count):
        print("running", len(multiprocessing.active_children()), flush=True)
        if {in_the_loop}:
            time.sleep(60)

    tqdm.tqdm.update = report
    sim = datasets.simulate_gasoline(30, 30)
    model = PCIV.from_formula(sim.formula, sim.data)
    before = model.fit().params
    try:
        model.fit("bootstrap", reps=6000, n_jobs=2)
    except KeyboardInterrupt:
        print("after", len(multiprocessing.active_children()), model.fit().params.equals(before))
"""


@pytest.mark.skipif(os.name == "nt", reason="sends a POSIX signal")
@pytest.mark.parametrize("in_the_loop", [False, True])
def test_an_interrupt_leaves_the_model_usable_and_no_workers(in_the_loop):
    script = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
    script += textwrap.dedent(INTERRUPTED.format(in_the_loop=in_the_loop))
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, text=True) as run:
        assert run.stdout.readline().split() == ["running", "2"]
        run.send_signal(signal.SIGINT)
        assert run.communicate(timeout=120)[0].splitlines()[-1] == "after 0 True"


class Counted:
    """A staged mean of `VALUES` that counts its starts and steps."""

    VALUES = np.arange(10.0) ** 2

    def __init__(self):
        self.starts = self.steps = 0

    def start(self):
        self.starts += 1
        return self.step

    def step(self, multiplicity):
        self.steps += 1
        return multiplicity * self.VALUES

    def run(self, plan, key="values", power=1, **options):
        def finish(array, multiplicity):
            return Estimate(array.mean(keepdims=True) ** power)

        return replicate(Staged(None, self.start, finish, key), plan, 1, **options)[:, 0]


def plan_of(cov_type="bootstrap"):
    return Plan(cov_type, True, reps=20, seed=0, n_jobs=1, progress=False).over(10, None)


def test_a_step_is_reused_only_under_the_same_plan_and_key():
    mean, plan = Counted(), plan_of()
    first = mean.run(plan)
    assert_allclose(first, [cluster_counts(plan, d) @ mean.VALUES / 10 for d in range(20)])
    assert_array_equal(mean.run(plan, power=2), first**2)
    assert (mean.starts, mean.steps) == (1, 20)
    for other, key in ((plan, "other"), (plan, None), (plan, None), (plan_of(), "values")):
        before = mean.steps
        assert_array_equal(mean.run(other, key), first)
        assert mean.steps == before + 20


def test_some_draws_can_be_run_alone():
    mean, plan = Counted(), plan_of("jackknife")
    some = mean.run(plan, draws=[7, 2])
    assert_array_equal(mean.run(plan)[[7, 2]], some)
    assert_allclose(some, (mean.VALUES.sum() - mean.VALUES[[7, 2]]) / 10)
    assert mean.steps == 10


def test_kept_draws_share_one_limit_and_go_with_their_plan(monkeypatch):
    monkeypatch.setattr(kept_draws, "_ALL", {})
    monkeypatch.setattr(kept_draws, "MOST_BYTES", 2 * 20 * Counted.VALUES.nbytes)
    mean, (a, b, c) = Counted(), (plan_of() for _ in range(3))
    for plan in (a, b, a, c, a):
        mean.run(plan)
    assert mean.steps == 60
    mean.run(b)
    assert mean.steps == 80
    del a, b, c, plan
    gc.collect()
    assert not kept_draws._ALL

    monkeypatch.setattr(kept_draws, "MOST_BYTES", 100)
    plan = plan_of()
    assert_array_equal(mean.run(plan), mean.run(plan))
    assert mean.steps == 120
