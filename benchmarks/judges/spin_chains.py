"""Chains and rings as plain matrices, and second-order Trotter with resets on them, at its best.

Nothing here uses the package's own splitting or simulators, so it can judge them.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np
import pennylane as qp
import qutip
import scipy.linalg

import pennylane_lindblad as qlb
from benchmarks.judges.random_models import LOWER, PAULI
from tests.reference import evolve, pauli_basis

PAIRS = np.einsum("aij,bkl->abikjl", PAULI[1:], PAULI[1:]).reshape(3, 3, 4, 4)


class SpinChain(NamedTuple):
    """`bonds[i, j]` is J_ab of σ_a σ_b, `fields[j]` a vector, and `jumps[j]` a list of matrices."""

    bonds: dict
    fields: list
    jumps: list
    start: str
    end: float

    def operators(self):
        letters = qp.X, qp.Y, qp.Z
        terms = [
            couplings[a, b] * (letters[a](i) @ letters[b](j))
            for (i, j), couplings in self.bonds.items()
            for a, b in np.argwhere(couplings)
        ]
        terms += [h * letters[a](j) for j, row in enumerate(self.fields) for a, h in enumerate(row)]
        jumps = [
            qp.pauli_decompose(jump, wire_order=[j], check_hermitian=False)
            for j, own in enumerate(self.jumps)
            for jump in own
        ]
        return qp.sum(*terms), jumps

    def model(self):
        return qlb.Lindbladian(*self.operators(), wires=range(len(self.start)))

    def exact(self):
        """QuTiP's value of every Pauli word at the end."""
        return words_of(evolve(*self.operators(), self.start, [0, self.end], len(self.start))[-1])


def words_of(matrix):
    """The expectation value of every Pauli word in a density matrix."""
    spins = len(matrix).bit_length() - 1
    order = [axis for j in range(spins) for axis in (j, spins + j)]
    tensor = np.reshape(matrix, (2,) * 2 * spins).transpose(order).reshape(4, -1)
    for _ in range(spins):
        tensor = (PAULI.conj().reshape(4, 4) @ tensor).T.reshape(4, -1)
    return tensor.real.ravel()


def ising(spins, ring=True, rng=None, end=2):
    """With `rng`, fields and couplings are from 0.7 to 1.3, and decay rates from 0.3 to 0.7."""

    def draw(middle, spread):
        return middle if rng is None else rng.uniform(middle - spread, middle + spread)

    pairs = [(j, (j + 1) % spins) for j in range(spins - (not ring))]
    bonds = {pair: np.diag([0, 0, draw(1.0, 0.3)]) for pair in pairs}
    fields = [[draw(1.0, 0.3), 0, 0] for _ in range(spins)]
    jumps = [[draw(0.5, 0.2) ** 0.5 * LOWER] for _ in range(spins)]
    return SpinChain(bonds, fields, jumps, "0" * spins, end)


def pumped_heisenberg(spins):
    bonds = {(j, j + 1): np.eye(3) for j in range(spins - 1)}
    jumps = [[LOWER.T], *[[]] * (spins - 2), [LOWER]]
    return SpinChain(bonds, np.zeros((spins, 3)), jumps, ("01" * spins)[:spins], 0.5)


def random_chain(seed):
    """3 to 6 spins, open or closed, with ZZ, XY or XYZ bonds, and decay, pumping or dephasing."""
    rng = np.random.default_rng(seed)
    spins, ring, axes = 3 + seed % 4, seed // 4 % 2, [[0, 0, 1], [1, 1, 0], [1, 1, 1]][seed % 3]
    pairs = [(j, (j + 1) % spins) for j in range(spins - 1 + ring)]
    bonds = {pair: np.diag(axes * rng.uniform(0.3, 1, 3)) for pair in pairs}
    kinds = [[LOWER], [LOWER], [LOWER.T], [PAULI[3] / 2], []]
    choices = [0, *rng.integers(5, size=spins - 1)]
    jumps = [[rng.uniform(0.2, 1) ** 0.5 * jump for jump in kinds[k]] for k in choices]
    start = "".join(rng.choice(["0", "1"], spins))
    return SpinChain(bonds, rng.uniform(-1, 1, (spins, 3)), jumps, start, rng.uniform(0.7, 1.5))


def transfer_of(superoperator):
    """From QuTiP's columns to the Pauli basis."""
    basis = pauli_basis(superoperator.shape[0].bit_length() // 2)
    columns = np.array([word.T.ravel() for word in basis]).T
    return (columns.conj().T @ superoperator.full() @ columns).real


def emitted(template, *args):
    """The sites and the transfer matrix of each operation that a quantum function queues."""
    known = {}
    for op in qp.tape.make_qscript(template)(*args).operations:
        key = op.name, np.asarray(op.data).tobytes()
        if key not in known:
            kraus = op.kraus_matrices() if isinstance(op, qp.operation.Channel) else [op.matrix()]
            basis = pauli_basis(len(op.wires))
            images = sum(k @ basis @ np.conj(k).T for k in kraus)
            known[key] = np.einsum("aij,bji->ab", basis, images).real
        yield op.wires.labels, known[key]


def run_dense(steps, start):
    """The value of every word after these steps."""
    vectors = [np.array([1.0, 0, 0, 1 - 2 * int(bit)]) for bit in start]
    tensor = functools.reduce(np.multiply.outer, vectors)
    for sites, matrix in steps:
        moved = np.moveaxis(tensor, sites, range(len(sites)))
        moved = (matrix @ moved.reshape(len(matrix), -1)).reshape(moved.shape)
        tensor = np.moveaxis(moved, range(len(sites)), sites)
    return tensor.ravel()


class Trotter:
    """Strang's splitting into groups of bonds and exact channels on the sites, in any order.

    A site's channel counts 2 CNOTs, or 1 if it only dephases. A bond counts 2, or 3 if it has all
    three axes. The first of either on a product state counts 1.
    """

    def __init__(self, chain):
        self.chain = chain
        sites = []
        for j, (field, jumps) in enumerate(zip(chain.fields, chain.jumps, strict=True)):
            hamiltonian = qutip.Qobj(np.tensordot(field, PAULI[1:], 1))
            generator = qutip.liouvillian(hamiltonian, list(map(qutip.Qobj, jumps)))
            cnots = min(sum(2 - np.allclose(jump, jump.conj().T) for jump in jumps), 2)
            sites.append(((j,), transfer_of(generator), cnots))
        commute = not any(couplings[:2].any() for couplings in chain.bonds.values())
        groups = {}
        for (i, j), couplings in chain.bonds.items():
            generator = qutip.liouvillian(qutip.Qobj(np.tensordot(couplings, PAIRS, 2)))
            taken = [k for k, group in groups.items() if any({i, j} & set(b[0]) for b in group)]
            colour = 0 if commute else next(k for k in itertools.count() if k not in taken)
            cnots = 2 + (np.linalg.matrix_rank(couplings) == 3)
            groups.setdefault(colour, []).append(((i, j), transfer_of(generator), cnots))
        self.sites = sites
        self.bonds = list(groups.values())
        self.orders = list(itertools.permutations([sites, *self.bonds]))

    def slots(self, order, steps):
        halves = itertools.groupby([*order, *order[::-1]] * steps, key=id)
        runs = [list(run) for _, run in halves]
        return [(run[0], len(run) * self.chain.end / (2 * steps)) for run in runs]

    def steps(self, order, steps):
        for group, duration in self.slots(order, steps):
            for sites, generator, _ in group:
                yield sites, scipy.linalg.expm(duration * generator)

    def cnots(self, order, steps):
        total, touched = 0, set()
        for group, _ in self.slots(order, steps):
            for sites, _, cnots in group:
                total += cnots if touched & set(sites) else min(cnots, 1)
                touched |= set(sites) if cnots else set()
        return total

    def best(self, error_of, tol):
        """The fewest CNOTs, and their steps, with which `error_of` the circuit is within `tol`."""
        best = np.inf, 0
        for order in self.orders:
            error = functools.cache(lambda n, order=order: error_of(self.steps(order, n)))
            steps = max(int(8 * (error(8) / tol) ** 0.5), 1)
            while steps > 1 and error(steps) <= tol and error(steps - 1) <= tol:
                steps -= 1
            while self.cnots(order, steps) < best[0] and error(steps) > tol:
                steps += 1
            best = min(best, (self.cnots(order, steps), steps))
        return best


def on_default_mixed(result, i, spins):
    """The density matrix that the emitted gates give."""

    @qp.qnode(qp.device("default.mixed", wires=spins))
    def circuit():
        result.template(i, wires=range(spins))
        return qp.state()

    return circuit()
