"""`compress` on chains whose terms span three spins: J1–J2, the cluster model, and a ladder.

Run from the checkout as `python -m benchmarks.compression.wide TABLE`, where TABLE is circuits,
scaling or truth. Names of models may follow. All runs end at t = 1.
"""

import argparse
import multiprocessing
import resource
import time

import numpy as np
import pennylane as qp

import pennylane_lindblad as qlb
from benchmarks.judges import lattices, spin_chains, wide_chains
from benchmarks.judges.wide_chains import MODELS

TOL = 1e-2
LENGTHS = {"J1-J2": (30, 60, 120), "Cluster": (30, 60, 120), "Ladder": (20, 12, 16)}

PEER_SPINS = 10
"""Trotter gets the steps that suffice on so many spins. A longer chain needs at least as many."""


def _timed(name, spins):
    chain = MODELS[name](spins).chain
    before = resource.getrusage(resource.RUSAGE_SELF)
    start = time.process_time()
    result = qlb.compress(chain.model(), chain.start, [0, chain.end], tol=TOL)
    seconds = time.process_time() - start
    megabytes = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before.ru_maxrss) / 1e3
    assert result.converged
    return result.error[-1], result.cnots[-1], seconds, megabytes


def timed(name, spins):
    """In a new process, whose peak memory is then that of this run."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_timed, (name, spins))


def flips(bits):
    return [qp.X(j) for j, bit in enumerate(bits) if bit == "1"]


def windows(steps, spins):
    return wide_chains.dense_windows(lattices.run_fused(steps, spins, np.float32), spins)


def gates(operations):
    return list(spin_chains.emitted(lambda: [qp.apply(op) for op in operations]))


def dense_solution(peer, operations):
    """All 4^N words by Richardson's limit of the peer's own splitting, and of those the windows."""
    coarse, fine = (
        windows([*gates(operations), *peer.steps(peer.orders[0], count)], peer.chain.spins)
        for count in (10, 20)
    )
    return (4 * fine - coarse) / 3


def best_trotter(name, spins):
    """The fewest CNOTs over all orders of the groups, and the steps that they take."""
    short, long = MODELS[name](PEER_SPINS), MODELS[name](spins)
    start = flips(short.chain.start)
    exact = dense_solution(short, start)
    best = np.inf, 0
    for short_order, long_order in zip(short.orders, long.orders, strict=True):
        steps = 3
        while long.cnots(long_order, steps) < best[0]:
            values = windows([*gates(start), *short.steps(short_order, steps)], PEER_SPINS)
            if np.abs(values - exact).max() <= TOL:
                best = long.cnots(long_order, steps), steps
            steps += 1
    return best


def circuits(names):
    print("| Model | Spins | `error` | CNOTs | Trotter's | Its steps | CPU seconds | MB |")
    for name in names:
        spins = LENGTHS[name][0]
        error, cnots, seconds, megabytes = timed(name, spins)
        trotter, steps = best_trotter(name, spins)
        print(
            f"| {name} | {spins} | {error:.4f} | {cnots} | {trotter} | {steps} | {seconds:.0f} | "
            f"{megabytes:.0f} |",
            flush=True,
        )


def scaling(names):
    """The lengths other than that of the first table."""
    print("| Model | Spins | CNOTs | CPU seconds | MB |")
    for name in names:
        for spins in LENGTHS[name][1:]:
            _, cnots, seconds, megabytes = timed(name, spins)
            print(f"| {name} | {spins} | {cnots} | {seconds:.0f} | {megabytes:.0f} |", flush=True)


def ghz(spins):
    return [qp.H(0), *(qp.CNOT([j, j + 1]) for j in range(spins - 1))]


def dimers(spins):
    """Singlets on the even bonds."""
    pairs = [(j, j + 1) for j in range(0, spins - 1, 2)]
    return [op for a, b in pairs for op in (qp.X(a), qp.H(a), qp.X(b), qp.CNOT([a, b]))]


def truth(names):
    """The smallest chains that the dense engine cannot take, against a dense solution."""
    print("| Model | Spins | Start | CNOTs | `error` | True error |")
    for name in names:
        peer = MODELS[name](12 if name == "Ladder" else 11)
        chain = peer.chain
        starts = {"Product": flips(chain.start)}
        if name == "J1-J2":
            starts |= {"GHZ": ghz(chain.spins), "Dimers": dimers(chain.spins)}
        for label, start in starts.items():
            result = qlb.compress(chain.model(), start or chain.start, [0, chain.end], tol=TOL)
            fitted = windows(spin_chains.emitted(result.template, -1), chain.spins)
            true = np.abs(fitted - dense_solution(peer, start)).max()
            print(
                f"| {name} | {chain.spins} | {label} | {result.cnots[-1]} | "
                f"{result.error[-1]:.4f} | {true:.4f} |",
                flush=True,
            )
            assert true <= result.error[-1] <= TOL


def main():
    tables = {table.__name__: table for table in (circuits, scaling, truth)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    parser.add_argument("names", nargs="*", default=list(MODELS))
    arguments = parser.parse_args()
    tables[arguments.table](arguments.names)


if __name__ == "__main__":
    main()
