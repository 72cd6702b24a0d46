"""A circuit on fewer spins, or in a rotating frame, as a circuit on the whole system.

With V the circuit on fewer spins, E the gates that embed their subspace in the whole system, and
F(t) the frame's rotation, the circuit is F E V E†. All of them are ordinary rotations, so this is
an ansatz like any other, and the error estimate holds for it under any model. Knowing the parts
only saves gates and time.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from pennylane_lindblad.circuits.synthesis import subspaces
from pennylane_lindblad.circuits.synthesis.builder import Gate
from pennylane_lindblad.model.algebra import pauli
from pennylane_lindblad.model.algebra.superstate import Superstate
from pennylane_lindblad.variational.ansatz.circuit import Ansatz
from pennylane_lindblad.variational.ansatz.gates import AnyGate, Generator, Rotation, SpinCNOT

Field = tuple[float, float, float]


class Encoding(NamedTuple):
    """Where a smaller problem sits in the user's.

    Attributes:
        num_spins: The user's spins.
        active: The spin that holds each of the smaller problem's. The others are in |0⟩.
        gates: E, as CNOTs and rotations on the user's spins.
        frame: H₀, as its coefficients of X, Y and Z on each spin. Empty if there is none.
    """

    num_spins: int
    active: tuple[int, ...]
    gates: tuple[Gate, ...] = ()
    frame: tuple[Field, ...] = ()

    @property
    def cnots(self) -> int:
        """The most CNOTs that E adds to a circuit, in which it acts on rows and on columns."""
        of_gates = 2 * sum(gate.name == "CNOT" for gate in self.gates)
        # The last change to the Pauli basis takes two on each spin, or one on a spin in |0⟩.
        return of_gates + (2 * self.num_spins if of_gates else self.num_spins - len(self.active))

    def isometry(self) -> np.ndarray:
        """The user's ket for each basis state of the smaller problem, as columns."""
        return _isometry(self._replace(frame=()))

    def frame_unitaries(self, elapsed: float) -> list[np.ndarray]:
        """F = exp(−i H₀ t), as a matrix for each spin."""
        unitaries = []
        for field in self.frame:
            # exp(−it h·σ) = cos(|h|t) − i h·σ sin(|h|t)/|h|, where sinc keeps h = 0 finite.
            norm = np.linalg.norm(field)
            generator = np.tensordot(field, pauli.MATRICES[1:], 1)
            sine_over_norm = elapsed * np.sinc(norm * elapsed / np.pi)
            unitaries.append(np.cos(norm * elapsed) * np.eye(2) - 1j * sine_over_norm * generator)
        return unitaries

    def restrict(self, state: Superstate) -> Superstate | None:
        """The smaller problem's superstate, if `state` lies within its subspace."""
        if not self.gates and len(self.active) == self.num_spins:
            return state
        columns = self.isometry()
        whole = pauli.coeffs_to_matrix(state.vector())
        inner = columns.conj().T @ whole @ columns
        outside = whole - columns @ inner @ columns.conj().T
        if np.linalg.norm(outside) > 1e-12 * np.linalg.norm(whole):
            return None
        return Superstate(Superstate.from_matrix(inner).factors, state.norm)

    def embed(self, vector: np.ndarray, elapsed: float) -> np.ndarray:
        """The user's superstate, of the same length, from the smaller one and the frame's time."""
        columns = self.isometry()
        inner = pauli.coeffs_to_matrix(vector)
        whole = pauli.matrix_to_coeffs(columns @ inner @ columns.conj().T)
        scale = 2 ** ((self.num_spins - len(self.active)) / 2)
        return pauli.conjugated(scale * whole.real, self.frame_unitaries(elapsed))


def binary_digits(levels: np.ndarray, num_spins: int) -> np.ndarray:
    """The bits of each basis state as a row, with the first spin's first."""
    return (levels[:, None] >> np.arange(num_spins)[::-1]) & 1


@functools.lru_cache(maxsize=4)
def _isometry(encoding: Encoding) -> np.ndarray:
    count = len(encoding.active)
    spins = encoding.num_spins
    # Each basis state of the smaller problem is put on the active spins, with the others in |0⟩.
    inner_levels = np.arange(2**count)
    place_values = 2 ** (spins - 1 - np.array(encoding.active))
    levels = binary_digits(inner_levels, count) @ place_values
    kets = np.zeros((2**spins, 2**count), complex)
    kets[levels, inner_levels] = 1
    return subspaces.apply_gates(encoding.gates, kets)


@jax.tree_util.register_static
class EmbeddedAnsatz(Ansatz):
    """`inner` within an `encoding`.

    Its parameters are those of `inner`, then one that is 1 if there are fixed gates, and then the
    frame's time if there is a frame.
    """

    inner: Ansatz
    encoding: Encoding

    def __init__(self, inner: Ansatz, encoding: Encoding) -> None:
        held_param = inner.num_params
        rotations: list[AnyGate] = list(_rotations(subspaces.inverse(encoding.gates), held_param))
        rotations += [_moved(gate, encoding.active) for gate in inner.rotations]
        rotations += _rotations(encoding.gates, held_param)

        # A spin's frame is a rotation about Z, between gates that tilt Z onto its field and back.
        tilts = [subspaces.tilt(site, field) for site, field in enumerate(encoding.frame)]
        starts = inner.starts
        if encoding.gates or any(tilts):
            starts += (np.inf,)
        time_param = len(starts)
        if encoding.frame:
            starts += (0.0,)
        for site, (field, tilt) in enumerate(zip(encoding.frame, tilts, strict=True)):
            frequency = float(np.linalg.norm(field)) if tilt else field[2]
            rotations += _rotations(subspaces.inverse(tilt), held_param)
            if frequency:
                rotations.append(Rotation(Generator((site,), "Z", "I"), time_param, frequency))
            rotations += _rotations(tilt, held_param)
        super().__init__(encoding.num_spins, tuple(rotations), starts)
        vars(self).update(inner=inner, encoding=encoding)

    def whole_params(self, params: np.ndarray, frame_times: np.ndarray) -> np.ndarray:
        """Rows of this circuit's parameters, from those of `inner` and the frame's times."""
        rows = np.ones((len(params), self.num_params))
        rows[:, : self.inner.num_params] = params
        if self.encoding.frame:
            rows[:, -1] = frame_times
        return rows

    def parts(self, params: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]] | None:
        """The parameters of `inner`, and F on each spin. None if the held parameter is not 1."""
        if np.any(params[np.isinf(self.starts)] != 1):
            return None
        unitaries = self.encoding.frame_unitaries(params[-1]) if self.encoding.frame else []
        return params[: self.inner.num_params], unitaries


def _moved(gate: AnyGate, active: tuple[int, ...]) -> AnyGate:
    """A gate of the smaller problem, on the user's spins."""
    if isinstance(gate, SpinCNOT):
        return SpinCNOT(active[gate.control], active[gate.target])
    if isinstance(gate, Rotation):
        letters = {active[site]: pair for site, pair in gate.generator.letters().items()}
        generator, sign = Generator.ordered(letters)
        return Rotation(generator, gate.param, sign * gate.weight)
    return gate._replace(wires=tuple(2 * active[wire // 2] + wire % 2 for wire in gate.wires))


def _rotations(gates: tuple[Gate, ...] | list[Gate], param: int) -> Iterator[Rotation]:
    """U ρ U† for each gate U, with `param` held at 1."""
    for name, wires, args in gates:
        if name == "CNOT":
            yield from SpinCNOT(*wires).rotations(param)
        else:
            yield Rotation(Generator.commutator({wires[0]: name[1]}), param, args[0] / 2)
