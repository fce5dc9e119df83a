"""What it costs to send a run's tasks to other processes."""

from collections.abc import Iterator

import jaxsens as js
from benchmarks.common import checked, example, mm1_study, ours, table
from benchmarks.peers import dimerisation, mm1
from benchmarks.ratios import LIGHT, Ratio

SECONDS = 30


def cluster() -> Iterator[Ratio]:
    from distributed import Client, LocalCluster

    studies = {
        "M/M/1": (mm1_study(js.Steps(1000)), LIGHT, "ipa", mm1.exact()),
        "Dimerisation": (*example("dimerisation"), "lr", dimerisation.EXACT),
    }
    rows, local = [], LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with local, Client(local) as client:
        for name, (study, params, method, exact) in studies.items():
            for executor in (client, None, None):  # each compiles, and the last sizes the run
                trial = ours(study, params, "samples", method=method, samples=10**6, executor=executor)(0)
            samples = int(SECONDS * trial.rate)
            runs = [ours(study, params, method=method, samples=samples, executor=own) for own in (None, client, None)]
            before, dask, after = (checked(run(1), exact, name).seconds for run in runs)
            rows.append((name, (before + after) / 2, dask, (before + after) / 2 / dask))
    table("Two local Dask workers", "Study | Seconds on threads | On Dask | Dask's speed over the threads'", rows)
    yield Ratio("Two Dask workers against threads, the slower study", min(row[-1] for row in rows), 0.7, 0.9)
