"""`compress` on long chains: its CNOTs beside Trotter's, and its cost beside that of its target.

Run from the checkout as `python -m benchmarks.compression.chains circuits` or `… scaling`.
"""

import argparse
import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import pennylane_lindblad as qlb
from benchmarks.judges import spin_chains
from benchmarks.judges.plain_mps import windows_after
from pennylane_lindblad.circuits.blocks import Block, Circuit
from pennylane_lindblad.circuits.mps.line import Chain
from pennylane_lindblad.compression.chain.target import ChainTarget
from pennylane_lindblad.compression.execute import threads
from pennylane_lindblad.model.local.terms import read_terms

TOL = 1e-2


def disordered(spins):
    return spin_chains.ising(spins, ring=False, rng=np.random.default_rng(0))


def gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def _timed(chain, rounds):
    """The result, its seconds and memory, and the seconds and bond dimension of its target."""
    model, times, before = chain.model(), np.array([0.0, chain.end]), gigabytes()
    flips = [Block("XYZ", (j,), (np.pi * int(bit), 0, 0)) for j, bit in enumerate(chain.start)]
    origin = Circuit(tuple(flips))
    seconds, peaks = [], []
    for _ in range(rounds):
        start = time.perf_counter()
        result = qlb.compress(model, chain.start, times, tol=TOL)
        middle, terms = time.perf_counter(), read_terms(model, times, TOL, "compress")
        peaks.append(gigabytes())
        with threads() as spread:
            target = ChainTarget(terms, Chain.of(terms), origin, [], TOL, 256, spread)
            list(target.at(times))
        seconds.append((middle - start, time.perf_counter() - middle))
    whole, part = np.median(seconds, axis=0)
    return result, whole, (peaks[0], peaks[0] - before), part, target.largest_bond


def timed(chain, rounds=1):
    """In a new process, whose peak memory is then that of this run."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_timed, chain, rounds).result()


def circuits(names):
    """The judge extrapolates Trotter's steps, at twice the bond dimension of the fit's target."""
    models = {"ising": (disordered(50), 20), "heisenberg": (spin_chains.pumped_heisenberg(30), 12)}
    print("| Chain | `error` | True error | CNOTs | Trotter's | Time | Target's | Memory | Bond |")
    for name in names:
        chain, count = models[name]
        result, seconds, (memory, _), target, bond = timed(chain, rounds=5)
        print(f"{name}: {seconds:.1f} s, {target:.1f} s, bond {bond}", flush=True)
        trotter = spin_chains.Trotter(chain)
        if not np.any(chain.fields):  # Two cheap channels are best between the groups of bonds.
            trotter.orders = [order for order in trotter.orders if order[1] is trotter.orders[0][0]]

        def windows(steps, start=chain.start, bond=bond):
            return windows_after(steps, start, 2 * bond)

        rough, fine = (windows(trotter.steps(trotter.orders[0], n * count)) for n in (1, 2))
        exact = (4 * fine - rough) / 3
        fitted = windows(spin_chains.emitted(result.template, -1), "0" * len(chain.start))
        best, steps = trotter.best(lambda s, exact=exact: np.abs(windows(s) - exact).max(), TOL)
        print(
            f"| {name} | {result.error[-1]:.4f} | {np.abs(fitted - exact).max():.4f} | "
            f"{result.cnots[-1]} | {best} ({steps} steps) | {seconds:.1f} s | {target:.1f} s | "
            f"{memory:.1f} GB | {bond} |",
            flush=True,
        )


def scaling():
    print("| Spins | CNOTs | Time | For each spin | Memory taken | For each spin |")
    for spins in (20, 50, 100, 200):
        result, seconds, (_, memory), _, _ = timed(disordered(spins))
        assert result.converged
        print(
            f"| {spins} | {result.cnots[-1]} | {seconds:.0f} s | {seconds / spins:.2f} s | "
            f"{1e3 * memory:.0f} MB | {1e3 * memory / spins:.1f} MB |",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["circuits", "scaling"])
    parser.add_argument("names", nargs="*", default=["ising", "heisenberg"])
    arguments = parser.parse_args()
    circuits(arguments.names) if arguments.table == "circuits" else scaling()


if __name__ == "__main__":
    main()
