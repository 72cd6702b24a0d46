"""Signed amplitudes, from interference with the identity's superstate e.

As ⟨e|P ⊗ I|ψ⟩ = ψ_P, one Hadamard test reads all words of a setting, and ψ_I beside them.
"""

import functools
from collections.abc import Sequence

import numpy as np

from pennylane_lindblad.circuits.synthesis.builder import Builder, Gate
from pennylane_lindblad.circuits.synthesis.subspaces import inverse
from pennylane_lindblad.circuits.synthesis.unitaries import kron
from pennylane_lindblad.model.algebra import pauli
from pennylane_lindblad.model.algebra.superstate import Superstate
from pennylane_lindblad.variational.estimator import Probe
from pennylane_lindblad.variational.measurement import settings, statistics, sums
from pennylane_lindblad.variational.measurement.circuits import BoundCircuit, Tape
from pennylane_lindblad.variational.measurement.settings import Setting, SiteBasis
from pennylane_lindblad.variational.measurement.statistics import LinearEstimates, ObservableGroup


def plan_readout(probes: Sequence[Probe], permutations: sums.Symmetries) -> LinearEstimates:
    """The settings that read all probes."""
    groups = []
    expanded = []
    for index, probe in enumerate(probes):
        if isinstance(probe, Superstate) and max(probe.sizes) == 1:
            groups.append(_product_group(probe, np.eye(len(probes))[index]))
        else:
            codes, coeffs = _words(probe)
            expanded.append((np.full(len(codes), index), 4 * codes, coeffs))
    if expanded:
        rows, words, coeffs = map(np.concatenate, zip(*expanded, strict=True))
        grouping = functools.partial(settings.group, by_wire=True)
        groups += statistics.symmetric_groups(
            len(probes), rows, words, coeffs, permutations, grouping, "X"
        )
    return LinearEstimates.of(len(probes), groups)


def _words(probe: Probe) -> tuple[np.ndarray, np.ndarray]:
    if not isinstance(probe, Superstate):
        return probe.codes, np.real(probe.coeffs)
    vector = np.asarray(probe.vector())
    index = np.flatnonzero(np.abs(vector) > pauli.ROUNDING)
    return pauli.from_index(index, probe.num_spins), vector[index]


def _product_group(probe: Superstate, column: np.ndarray) -> ObservableGroup:
    """A product B is measured in its eigenbasis, as the mean of B ⊗ I and I ⊗ Bᵀ."""
    bases = []
    for factor in probe.factors:
        values, vectors = np.linalg.eigh(np.tensordot(np.asarray(factor), pauli.MATRICES, 1))
        gate = kron(vectors.conj().T, vectors.T)
        # The values of the codes 0, 1 and 2: the identity, and the factor on either wire.
        table = np.array([np.ones(4), np.repeat(values, 2), np.tile(values, 2)])
        bases.append(SiteBasis(gate.tobytes(), gate, table))
    terms = np.repeat([[1], [2]], len(bases) + 1, axis=1)
    return ObservableGroup(Setting(tuple(bases), "X"), terms, np.outer(column, [0.5, 0.5]))


def _hadamard_test(bound: BoundCircuit) -> Builder:
    """Prepare (|0⟩|e⟩ + |1⟩|ψ⟩) / √2."""
    ancilla = 2 * bound.layout.num_spins
    circuit = bound.register.builder(range(ancilla + 1))
    circuit.hadamard(ancilla)
    bound.add_against_identity(circuit, ancilla)
    return circuit


def readout_tapes(bound: BoundCircuit, estimates: LinearEstimates) -> list[Tape]:
    """One circuit for each setting."""
    register = bound.register
    ancilla = 2 * bound.layout.num_spins
    tapes = []
    for contribution in estimates.contributions:
        circuit = _hadamard_test(bound)
        for site, basis in enumerate(contribution.group.setting.bases):
            circuit.site(basis.gate, site)
        operations = register.operations(circuit.finish())
        tapes.append(register.tape(operations, contribution.group.setting, ancilla))
    return tapes


def all_zero_projector(num_spins: int) -> ObservableGroup:
    """The probability that all sites read zero, times X on the ancilla."""
    basis = SiteBasis("zero", np.eye(4), np.array([[1, 1, 1, 1], [1, 0, 0, 0]]))
    terms = np.ones((1, num_spins + 1), dtype=int)
    return ObservableGroup(Setting((basis,) * num_spins, "X"), terms, np.ones((1, 1)))


def echo_tape(bound: BoundCircuit, group: ObservableGroup, barrier: bool) -> Tape:
    """The read-out's circuit and then its inverse. Without noise, every shot reads all zeros.

    A `barrier` keeps a compiler from cancelling the two halves.
    """
    register = bound.register
    ancilla = 2 * bound.layout.num_spins
    gates = _hadamard_test(bound).finish()
    middle = [Gate("Barrier", tuple(range(ancilla + 1)))] if barrier else []
    operations = register.operations([*gates, *middle, *inverse(gates)])
    return register.tape(operations + register.prepare_ancilla(ancilla), group.setting, ancilla)
