"""QuTiP's values for a program, and how far from them the manual allows a device to be."""

import itertools

import numpy as np
import pennylane as qp
import qutip

from tests.devices.qnodes.programs import wave
from tests.evolution_cases import differences


def _kraus(op, wires):
    matrices = op.kraus_matrices() if isinstance(op, qp.operation.Channel) else [op.matrix()]
    return [qp.math.expand_matrix(matrix, op.wires, wires) for matrix in matrices]


def evolved_state(program, x):
    """The density matrix before the last gates."""
    values, wires = program.values(x), program.wires
    state = np.diag(np.eye(2 ** len(wires))[0])
    for op in program.preparation(values):
        state = sum(k @ state @ k.conj().T for k in _kraus(op, wires))
    parts = [0 * qutip.liouvillian(qutip.Qobj(state))]
    for term in program.terms:
        commutator = qutip.liouvillian(qutip.Qobj(qp.matrix(term.word(), wires)))
        if term.weight == "height":
            parts.append([commutator, lambda t: wave(values["height"], t)])
        else:
            parts.append(values.get(term.weight, term.weight) * commutator)
    for jump in program.jumps:
        operator = qutip.Qobj(qp.matrix(jump.operator(values["shape"]), wires))
        parts.append(values.get(jump.rate, jump.rate) * qutip.lindblad_dissipator(operator))
    options = {"atol": 1e-13, "rtol": 1e-12, "nsteps": 10**6}
    result = qutip.mesolve(parts, qutip.Qobj(state), [0, values["time"]], options=options)
    return result.final_state.full()


def _measured_operators(mp, wires):
    """Those whose expectation values are the entries of a result. A variance takes O and O²."""
    if mp.obs is not None:
        matrix = qp.matrix(mp.obs, wires)
        return [matrix, matrix @ matrix] if isinstance(mp, qp.measurements.VarianceMP) else [matrix]
    kets = np.eye(2 ** len(mp.wires))
    is_matrix = isinstance(mp, qp.measurements.DensityMatrixMP)
    pairs = itertools.product(kets, kets) if is_matrix else zip(kets, kets, strict=True)
    return [qp.math.expand_matrix(np.outer(b, a), mp.wires, wires) for a, b in pairs]


class Exact:
    """One measurement of a program.

    Attributes:
        size: For each entry, its error if every Pauli word that `tol` covers errs by 1.
        spread: A bound on the standard deviation of one shot.
    """

    def __init__(self, program, mp):
        self.program = program
        self.is_variance = isinstance(mp, qp.measurements.VarianceMP)
        measured = _measured_operators(mp, program.wires)
        self.operators = list(map(self._before_last_gates, measured))
        self.size = np.array(list(map(self._size, self.operators)))
        self.spread = np.array(list(map(self._size, measured)))
        if self.is_variance:
            # δ(⟨O²⟩ − ⟨O⟩²) ≤ δ⟨O²⟩ + 2‖O‖ δ⟨O⟩. A derivative has that last term twice.
            weights = [4 * np.linalg.norm(measured[0], 2), 1]
            self.size, self.spread = self.size @ weights, self.spread @ weights

    def _before_last_gates(self, matrix):
        for op in reversed(self.program.after):
            matrix = sum(k.conj().T @ matrix @ k for k in _kraus(op, self.program.wires))
        return matrix

    def _size(self, matrix):
        """A word beyond the spins of one term is allowed one `tol` for each of its spins."""
        program = self.program
        acting = [term for term in program.terms if program.point.get(term.weight, term.weight)]
        words = qp.pauli_decompose(
            matrix, wire_order=program.wires, pauli=True, check_hermitian=False
        )
        return sum(
            abs(coeff) * (1 if any(set(word) <= set(term.wires) for term in acting) else len(word))
            for word, coeff in words.items()
            if word
        )

    def value(self, x):
        state = evolved_state(self.program, x)
        values = np.array([np.trace(state @ matrix) for matrix in self.operators])
        return values[1:] - values[:1] ** 2 if self.is_variance else values

    def gradient(self):
        """Of the first entry."""
        return differences(lambda x: self.value(x)[0].real, self.program.start, 1e-4)


def natural_size(program, name):
    """The manual's S for a parameter, which times `tol` bounds the error of a derivative."""
    point = program.point
    duration = point["time"]

    def squared_norm(jump):
        return np.linalg.norm(qp.matrix(jump.operator(point["shape"])), 2) ** 2

    def rate(jump):
        return point.get(jump.rate, jump.rate)

    def speed(wire):
        weights = [term.weight for term in program.terms if wire in term.wires]
        jumps = [jump for jump in program.jumps if wire in jump.operator(1).wires]
        turning = sum(abs(point.get(weight, weight)) for weight in weights)
        return turning + sum(rate(jump) * squared_norm(jump) for jump in jumps)

    if name == "angle":
        return 1
    if name == "time":
        return max(1 / duration, *map(speed, program.wires))
    if name == "rate":
        return duration * sum(squared_norm(jump) for jump in program.jumps if jump.rate == name)
    if name == "shape":
        (jump,) = program.jumps
        return max(1, 2 * duration * rate(jump) * np.sqrt(squared_norm(jump)))
    if name == "height":
        return duration * np.abs(wave(1, np.linspace(0, duration, 200))).mean()
    return duration * sum(term.weight == name for term in program.terms)
