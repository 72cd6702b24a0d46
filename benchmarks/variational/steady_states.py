"""Judge `steady_state` against QuTiP on seeded models, many of them built to fool it.

Run from the checkout as `python -m benchmarks.variational.steady_states`.
"""

import argparse
import time
import warnings
from typing import NamedTuple

import numpy as np
import qutip
import scipy.linalg

import pennylane_lindblad as qlb
from benchmarks.judges import random_models
from benchmarks.judges.random_models import LOWER, PAULI, gaussian, place

KINDS = ["generic", "conserved", "dark", "conserved + weak", "dark + weak"]


class Problem(NamedTuple):
    kind: str
    hamiltonian: np.ndarray
    jumps: list
    ratio: float
    """The strong rates over the weak one."""

    @property
    def is_unique(self):
        return self.kind not in ("conserved", "dark")


class Verdict(NamedTuple):
    problem: Problem
    converged: bool
    estimate: float
    true: float
    seconds: float


def hermitian(rng, size):
    matrix = gaussian(rng, size)
    return matrix + matrix.conj().T


def generic(rng, size, spins):
    if not spins:
        return hermitian(rng, size), [gaussian(rng, size) for _ in range(rng.integers(1, 3))]
    hamiltonian = random_models.hamiltonian(rng, spins, rng.choice(["dense", "chain", "star"]))
    jumps = [place(spins, {j: LOWER + 0.3 * gaussian(rng, 2)}) for j in range(spins)]
    return hamiltonian, jumps


def conserved(rng, size, spins):
    """The energy, the magnetisation, or the weight of a block of levels stays as it is."""
    if size == 2 or rng.random() < 0.25:
        hamiltonian = hermitian(rng, size)
        return hamiltonian, [hamiltonian]
    if spins:
        bonds = [(j, rng.uniform(0.5, 1.5), rng.normal()) for j in range(spins - 1)]
        hamiltonian = sum(
            weight * place(spins, {j: PAULI[p], j + 1: PAULI[p]})
            for j, planar, axial in bonds
            for p, weight in ((1, planar), (2, planar), (3, axial))
        )
        return hamiltonian, [
            rng.uniform(0.3, 1) * place(spins, {j: PAULI[3]}) for j in range(spins)
        ]
    first = rng.integers(1, size)
    blocks = [[make(rng, part) for part in (first, size - first)] for make in (hermitian, gaussian)]
    hamiltonian, jump = (scipy.linalg.block_diag(*parts) for parts in blocks)
    return hamiltonian, [jump]


def dark(rng, size, spins):
    """Two or more states that no jump leaves."""
    if spins > 1 and rng.random() < 0.5:
        field = rng.normal() * sum(place(spins, {j: PAULI[3]}) for j in range(spins))
        return field, [sum(place(spins, {j: LOWER}) for j in range(spins))]
    if size == 2:
        return rng.normal() * PAULI[3], [PAULI[3]]
    hamiltonian = scipy.linalg.block_diag(np.zeros((2, 2)), hermitian(rng, size - 2))
    is_bright = np.arange(size) > 1
    jumps = [np.where(is_bright, gaussian(rng, size), 0) for _ in range(2)]
    basis = np.linalg.qr(gaussian(rng, size))[0] if rng.random() < 0.5 else np.eye(size)
    hamiltonian, *jumps = (basis @ op @ basis.conj().T for op in (hamiltonian, *jumps))
    return hamiltonian, jumps


def draw(seed):
    """A model of up to 3 spins or 6 levels."""
    rng = np.random.default_rng(seed)
    kind = KINDS[seed % len(KINDS)]
    size, spins = [(2, 1), (4, 2), (8, 3), (3, 0), (4, 0), (5, 0), (6, 0)][rng.integers(7)]
    make = {"generic": generic, "conserved": conserved, "dark": dark}[kind.split()[0]]
    hamiltonian, jumps = make(rng, size, spins)
    ratio = 10.0 ** rng.integers(1, 7) if "weak" in kind else 1.0
    if "weak" in kind:
        jumps = [*jumps, gaussian(rng, size) / ratio**0.5]
    return Problem(kind, hamiltonian, jumps, ratio)


def judge(problem, tol=1e-2):
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=qlb.AccuracyWarning):
        result = qlb.steady_state(qlb.Lindbladian(problem.hamiltonian, problem.jumps), tol=tol)
    seconds = time.perf_counter() - start
    true = np.nan
    if problem.is_unique:
        hamiltonian, *jumps = map(qutip.Qobj, (problem.hamiltonian, *problem.jumps))
        exact = qutip.steadystate(hamiltonian, jumps, method="svd")
        true = np.linalg.norm(result.states[0] - exact.full())
    return Verdict(problem, result.converged, result.error[0], true, seconds)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=200)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    args = parser.parse_args()
    verdicts = []
    for seed in range(args.first, args.first + args.models):
        v = judge(draw(seed))
        verdicts.append(v)
        print(
            f"{seed:4} {v.problem.kind:17} {len(v.problem.hamiltonian)} levels, ratio "
            f"{v.problem.ratio:5.0e}: converged {v.converged!s:5} estimate {v.estimate:.1e} "
            f"true {v.true:.1e} {v.seconds:5.1f} s",
            flush=True,
        )
    groups = {
        "Not unique": [v for v in verdicts if not v.problem.is_unique],
        "Unique, rates up to 10⁴ apart": [
            v for v in verdicts if v.problem.is_unique and v.problem.ratio <= 1e4
        ],
        "Unique, rates 10⁵ or 10⁶ apart": [v for v in verdicts if v.problem.ratio > 1e4],
    }
    print("\n| Models | Drawn | Converged | Estimate below the true error | Slowest |")
    print("|---|---|---|---|---|")
    for name, group in groups.items():
        print(
            f"| {name} | {len(group)} | {sum(v.converged for v in group)} | "
            f"{sum(v.estimate < v.true for v in group)} | "
            f"{max((v.seconds for v in group), default=0):.1f} s |"
        )


if __name__ == "__main__":
    main()
