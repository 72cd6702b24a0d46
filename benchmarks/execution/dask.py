"""Time one batch of circuits here and on Dask workers, for a small and a larger model.

Run from the checkout as `python -m benchmarks.execution.dask`, with as many idle cores as workers.
"""

import argparse
import time

import numpy as np
import pennylane as qp
from distributed import Client, LocalCluster

import pennylane_lindblad as qlb
from tests import reference


def timed(spins, client):
    model = reference.ising(spins)
    ansatz = qlb.TrotterAnsatz(model, 2)
    params = np.random.default_rng(0).normal(size=ansatz.num_params)
    options = {"device": qp.device("lightning.qubit"), "execution": qlb.Execution(client=client)}
    start = time.perf_counter()
    metric, _ = qlb.mclachlan(model, "0" * spins, ansatz, params, shots=10_000, seed=0, **options)
    return time.perf_counter() - start, metric


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=2)
    workers = parser.parse_args().workers
    loopback = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=workers, **loopback) as cluster, Client(cluster) as client:
        timed(2, client)  # The workers import the package.
        print("spins  local (s)  workers (s)  speed-up  same numbers")
        for spins in (2, 6, 8):
            (local, first), (spread, second) = timed(spins, None), timed(spins, client)
            same = np.array_equal(first, second)
            print(f"{spins:5}  {local:9.2f}  {spread:11.2f}  {local / spread:8.2f}  {same}")


if __name__ == "__main__":
    main()
