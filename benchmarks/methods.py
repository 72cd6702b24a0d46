"""TDVA and VTC side by side: error, time, circuits and depth.

Run from the checkout as `python -m benchmarks.methods`.
"""

import time

import pennylane_lindblad as qlb
from benchmarks.error_estimate import judge
from benchmarks.tolerance import ising


def main():
    print("| Model | Method | True error | Time / TDVA's | CNOTs | Depth | Circuits on a device |")
    print("|---|---|---|---|---|---|---|")
    for spins in (1, 2, 3):
        case, seconds = ising(spins), []
        model = qlb.Lindbladian(case.hamiltonian, case.jumps)
        for method in (qlb.TDVA(), qlb.VTC()):
            result, true = judge(case, method=method)
            start = time.perf_counter()
            qlb.solve(model, case.state, case.times, method=method)
            seconds.append(time.perf_counter() - start)
            circuits = "not counted"
            if spins == 1:  # Rehearsing VTC for a larger model takes many minutes.
                cost = qlb.forecast(model, case.state, case.times, method=method)
                circuits = f"{cost.circuits:,}"
            print(
                f"| {case.name} | {type(method).__name__} | {true.max():.1e} | "
                f"{seconds[-1] / seconds[0]:.1f} | {result.resources.cnots} | "
                f"{result.resources.depth} | {circuits} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
