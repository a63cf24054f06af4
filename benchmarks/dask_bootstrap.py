"""The bootstrap on a Dask cluster on this machine, against the serial run."""

import pickle
import time

import dask
import joblib
import psutil
from distributed import Client, LocalCluster

from crcmodels import PCIV
from crcmodels.datasets import simulate_gasoline


def demonstrate(reps: int = 999) -> str:
    """Check that the draws are identical, and count how often the data reach a worker."""
    sim = simulate_gasoline(51, 360)
    model = PCIV.from_formula(sim.formula, sim.data)
    start = time.perf_counter()
    serial = model.fit("bootstrap", reps=reps, seed=1, progress=False)
    serial_seconds = time.perf_counter() - start
    payload = len(pickle.dumps(serial._estimator().start()))

    # Workers that return freed memory at once spend much of each draw asking for it again.
    dask.config.set({"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None})
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False},
    }
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster):
        with joblib.parallel_config(backend="dask"):
            model.fit("bootstrap", reps=4, progress=False)
            start, before = time.perf_counter(), _loopback_bytes()
            spread = model.fit("bootstrap", reps=reps, seed=1, progress=False)
        seconds, copies = time.perf_counter() - start, (_loopback_bytes() - before) / payload

    if not spread.bootstrap_params.equals(serial.bootstrap_params):
        raise RuntimeError("The draws on Dask differ from the serial ones.")
    if not 1 <= copies <= reps / 10:
        raise RuntimeError(f"The data crossed the network {copies:.0f} times for {reps} draws.")
    return (
        f"Dask, two workers: {reps} draws identical to the serial ones, in {seconds:.1f} s against "
        f"{serial_seconds:.1f} s. Loopback traffic was {copies:.0f} times the data."
    )


def _loopback_bytes() -> int:
    counters = psutil.net_io_counters(pernic=True)
    return sum(counter.bytes_sent for name, counter in counters.items() if name.startswith("lo"))
