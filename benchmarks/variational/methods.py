"""TDVA and VTC side by side: error, time and circuits.

Run from the checkout as `python -m benchmarks.variational.methods`.
"""

import time

import pennylane_lindblad as qlb
from benchmarks.variational.error_estimate import judge
from benchmarks.variational.tolerance import ising


def main():
    print("| Model | VTC's true error | Its CNOTs | Its time over TDVA's |")
    print("|---|---|---|---|")
    for spins in (1, 2, 3):
        case = ising(spins)
        seconds = []
        model = qlb.Lindbladian(case.hamiltonian, case.jumps)
        for method in (qlb.TDVA(), qlb.VTC()):
            result, true = judge(case, method=method)
            start = time.perf_counter()
            qlb.solve(model, case.state, case.times, method=method)
            seconds.append(time.perf_counter() - start)
        ratio = seconds[1] / seconds[0]
        print(f"| {case.name} | {true.max():.1e} | {result.resources.cnots} | {ratio:.1f} |")
    case = ising(1)  # A dry run of VTC for a larger model takes many minutes.
    for method in (qlb.TDVA(), qlb.VTC()):
        model = qlb.Lindbladian(case.hamiltonian, case.jumps)
        cost = qlb.forecast(model, case.state, case.times, method=method)
        print(f"{case.name} on a device, by {type(method).__name__}: {cost.circuits:,} circuits")


if __name__ == "__main__":
    main()
