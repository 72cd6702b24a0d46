"""Solve the reference models to several tolerances, with QuTiP as the judge.

Run from the checkout as `python -m benchmarks.variational.tolerance`.
"""

import itertools
import time

import numpy as np

import pennylane_lindblad as qlb
from benchmarks.judges.random_models import LOWER, PAULI, Case, place
from benchmarks.variational.error_estimate import JUDGE, judge

LONG = 60
"""Seconds past which compiling hardly counts, so that a solve is not repeated for its time."""


def case(name, hamiltonian, jumps, state, end):
    return Case(name, hamiltonian, jumps, state, np.linspace(0, end, 11), 1e-2)


def up(spins):
    return np.diag(np.eye(2**spins)[0])


def ising(spins):
    bonds = [(j, (j + 1) % spins) for j in range(spins if spins > 2 else spins - 1)]
    hamiltonian = sum(place(spins, dict.fromkeys(bond, PAULI[3])) for bond in bonds)
    hamiltonian += sum(place(spins, {j: PAULI[1]}) for j in range(spins))
    jumps = [0.5**0.5 * place(spins, {j: LOWER}) for j in range(spins)]
    name = f"Ising, {spins} spins" if spins > 1 else "Driven qubit"
    return case(name, hamiltonian, jumps, up(spins), 2)


def spin_cases():
    """The reference models of up to three spins."""
    collective = sum(place(3, {j: LOWER}) for j in range(3))
    exchange = sum(place(3, {j: p, j + 1: p}) for j in range(2) for p in PAULI[1:])
    ends = [place(3, {0: LOWER.T}), place(3, {2: LOWER})]
    ghz = np.zeros((8, 8))
    ghz[::7, ::7] = 0.5
    dephasing = [0.4 * place(3, {j: PAULI[3]}) for j in range(3)]
    return [
        *map(ising, (1, 2, 3)),
        case("Superradiance", np.zeros((8, 8)), [collective], up(3), 3),
        case("Driven chain", exchange, ends, np.eye(8) / 8, 5),
        case("GHZ dephasing", ising(3).hamiltonian, dephasing, ghz, 2),
    ]


def judge_and_time(model):
    """The result, its true distances, and the seconds of a solve once it is compiled."""
    start = time.perf_counter()
    result, true = judge(model)
    seconds = time.perf_counter() - start
    if seconds < LONG:
        lindbladian = qlb.Lindbladian(model.hamiltonian, model.jumps)
        start = time.perf_counter()
        qlb.solve(lindbladian, model.state, model.times, tol=model.tol)
        seconds = time.perf_counter() - start
    return result, true, seconds


def main():
    runs = list(itertools.product(spin_cases(), (1e-2, 1e-3, 1e-4)))
    runs += [(ising(4), 1e-2), (ising(5), 5e-2), (ising(6), 5e-2)]
    print("| Model | `tol` | Estimate | True error | Parameters | CNOTs | Time |")
    print("|---|---|---|---|---|---|---|")
    costs = []
    missed = 0
    too_low = 0
    for model, tol in runs:
        result, true, seconds = judge_and_time(model._replace(tol=tol))
        costs.append((result.resources.cnots, seconds))
        if not result.converged or true.max() > tol:
            missed += 1
        if np.any(result.error < true - JUDGE):
            too_low += 1
        print(
            f"| {model.name} | {tol:g} | {result.error.max():.1e} | {true.max():.1e} | "
            f"{result.resources.parameters} | {result.resources.cnots} | {seconds:.2f} s |",
            flush=True,
        )
    cnots, seconds = np.exp(np.log(costs).mean(axis=0))
    print(f"\nGeometric means: {cnots:.1f} CNOTs and {seconds:.3f} s")
    print(f"Outside tol: {missed}. Estimate below the true error: {too_low}.")


if __name__ == "__main__":
    main()
