"""Grow circuits from lightning's own numbers, with QuTiP as the judge.

Run from the checkout as `python -m benchmarks.execution.growth`. The simulator raises if it is
used.
"""

import time
from unittest import mock

import numpy as np
import pennylane as qp

import pennylane_lindblad as qlb
from pennylane_lindblad.variational.simulator import tables
from tests import reference

RUNS = [(7, 0.3), (3, 2.0)]
"""The spins and the length of each run."""


def main():
    print("| Spins | t | `tol` | `error` | True distance | Parameters | CNOTs | Circuits | Time |")
    print("|---|---|---|---|---|---|---|---|---|")
    options = {"tol": 0.05, "execution": qlb.Execution(growth="device")}
    for spins, end in RUNS:
        times, device = np.linspace(0, end, 5), qp.device("lightning.qubit")
        start = time.perf_counter()
        with mock.patch.object(tables, "tabulate_ansatz", side_effect=RuntimeError("simulated")):
            result = qlb.solve(reference.ising(spins), "0" * spins, times, device=device, **options)
        seconds = time.perf_counter() - start
        distance = reference.distance(result.states, reference.ising_states(spins, times))
        resources, first = result.resources, result.ansatz.starts.count(0)
        print(
            f"| {spins} | {end:g} | {result.tol} | {result.error.max():.3f} | "
            f"{distance.max():.3f} | {first} to {resources.parameters} | {resources.cnots} | "
            f"{resources.circuits:,} | {seconds:.0f} s |",
            flush=True,
        )


if __name__ == "__main__":
    main()
