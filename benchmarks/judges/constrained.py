"""Chains with dark or frozen starts, kinetic constraints and large detunings, and their limits.

No solver in double precision follows the slowest of these. But in each kind, the limit does not
depend on the detunings. So QuTiP finds it without them, unless it is known in closed form.
|0⟩ is the excited level.
"""

import functools
from typing import NamedTuple

import numpy as np
import pennylane as qp
import scipy.stats

import pennylane_lindblad as qlb
from benchmarks.judges.fooling import hopping
from benchmarks.judges.lattices import Lattice, X, Z
from benchmarks.judges.steady import limit_from_start, upper
from tests.reference import lower


def excited(wire):
    return (qp.I(wire) + Z(wire)) / 2


def neighbours(spins):
    return [(j, k) for j in range(spins) for k in (j - 1, j + 1) if 0 <= k < spins]


class Constrained(NamedTuple):
    """H is the sum of `terms` and of a field along Z on each spin. `unitary` rotates every spin."""

    terms: list
    jumps: list
    start: str
    detunings: tuple = ()
    ends_empty: bool = False
    unitary: np.ndarray | None = None

    @property
    def spins(self):
        return len(self.start)

    def _rotated(self, op):
        if self.unitary is None:
            return op
        unitary = functools.reduce(np.kron, [self.unitary] * len(op.wires))
        matrix = unitary @ qp.matrix(op, op.wires) @ unitary.conj().T
        return qp.pauli_decompose(matrix, wire_order=op.wires, check_hermitian=False)

    def compressed(self, observables=(), **options):
        fields = [detuning * Z(j) for j, detuning in enumerate(self.detunings)]
        hamiltonian = qp.sum(0 * Z(0), 0 * Z(1), *map(self._rotated, [*self.terms, *fields]))
        jumps = list(map(self._rotated, self.jumps))
        model = qlb.Lindbladian(hamiltonian, jumps, wires=range(self.spins))
        start = self.start
        if self.unitary is not None:
            start = [X(j) for j, bit in enumerate(self.start) if bit == "1"]
            start += [qp.QubitUnitary(self.unitary, j) for j in range(self.spins)]
        return qlb.compress(model, start, [0, np.inf], observables, **options)

    def limit(self):
        if self.ends_empty:
            limit = np.diag(np.arange(2**self.spins) == 2**self.spins - 1).astype(float)
        else:
            hamiltonian = qp.sum(0 * Z(0), 0 * Z(1), *self.terms)
            limit = limit_from_start(Lattice(hamiltonian, self.jumps, self.start, np.inf))
        if self.unitary is None:
            return limit
        unitary = functools.reduce(np.kron, [self.unitary] * self.spins)
        return unitary @ limit @ unitary.conj().T


def leak(rng, start):
    """Excitations hop to the first spin, and decay there."""
    terms = hopping(rng.uniform(0.5, 1.5, len(start) - 1))
    return Constrained(terms, [rng.uniform(0.7, 1.4) * lower(0)], start, ends_empty=True)


def facilitated(rng, start):
    """A spin flips only beside an excited one: on either side, or only on its left."""
    is_one_sided = rng.random() < 0.5
    pairs = [(j, k) for j, k in neighbours(len(start)) if j < k or not is_one_sided]
    down, up = rng.uniform(0.5, 1.2, 2)
    flips = [X] if rng.random() < 0.5 else [lambda k: down * lower(k), lambda k: up * upper(k)]
    return Constrained([], [excited(j) @ flip(k) for j, k in pairs for flip in flips], start)


def coherent_east(rng, start):
    """A spin is driven only if the one on its left is excited, and all of them dephase."""
    spins = len(start)
    terms = [rng.uniform(0.5, 1.5) * excited(j) @ X(j + 1) for j in range(spins - 1)]
    # Only the last spins move, so that QuTiP's matrix stays small.
    start = start[-5:].rjust(spins, "1")
    return Constrained(terms, [rng.uniform(0.5, 1) * Z(j) for j in range(spins)], start)


def contact(rng, start):
    """Excitations spread and decay. However long they survive, the empty chain absorbs them."""
    spins = len(start)
    branching = rng.uniform(0.3, 2.5)
    jumps = [branching * excited(j) @ upper(k) for j, k in neighbours(spins)]
    return Constrained([], [*jumps, *map(lower, range(spins))], start, ends_empty=True)


def annihilation(rng, start):
    """Neighbouring excitations vanish in pairs, and in half of the chains they also hop."""
    spins = len(start)
    jumps = [rng.uniform(0.5, 1.2) * lower(j) @ lower(j + 1) for j in range(spins - 1)]
    if rng.random() < 0.5:
        jumps += [lower(j) @ upper(k) for j, k in neighbours(spins)]
    return Constrained([], jumps, start)


def dark_pairs(rng, start):
    """Pairs of spins decay together, so each keeps a share of an entangled dark state."""
    firsts = range(0, len(start) - 1, 2)
    return Constrained([], [lower(j) + rng.choice([1, 0.6]) * lower(j + 1) for j in firsts], start)


KINDS = leak, facilitated, coherent_east, contact, annihilation, dark_pairs


def draw(seed, spins):
    """A fifth start empty, two thirds have detunings, and a quarter are in a random basis."""
    rng = np.random.default_rng(seed)
    kind = KINDS[seed % len(KINDS)]
    start = "1" * spins if rng.random() < 0.2 else "".join(rng.choice(["0", "1"], spins))
    case = kind(rng, start)
    if rng.random() < 2 / 3:
        detunings = 10 ** rng.uniform(0, 4) * rng.uniform(-1, 1, spins)
        if kind is dark_pairs:
            # A pair's dark state lasts only if its two spins are in tune.
            detunings = detunings[np.arange(spins) // 2]
        case = case._replace(detunings=tuple(detunings))
    if rng.random() < 0.25:
        case = case._replace(unitary=scipy.stats.unitary_group.rvs(2, random_state=rng))
    return case
