"""PennyLane's measurements, from the expectation values of the Pauli words."""

from typing import Any

import numpy as np
import pennylane as qp
from pennylane.devices import qubit_mixed
from pennylane.measurements import ExpectationMP, MeasurementProcess, ProbabilityMP, VarianceMP
from pennylane.wires import Wires

from pennylane_lindblad.plugin import state as states
from pennylane_lindblad.system.algebra import pauli
from pennylane_lindblad.utils.arrays import Array


def _moment(state: Array, obs: qp.operation.Operator, wires: Wires, power: int) -> Array:
    """Tr(ρ Oᵖ) for each entry of the batch."""
    matrix = obs.sparse_matrix().toarray() if obs.name == "SparseHamiltonian" else qp.matrix(obs)
    own = states.reduced(state, wires.indices(obs.wires))
    words = states.words_of(matrix if power == 1 else matrix @ matrix) / len(matrix)
    columns = qp.math.reshape(own, (-1, own.shape[-1]))
    return (states.like(words, columns) @ states.like(columns, words))[0]


def expectation(state: Array, obs: qp.operation.Operator, wires: Wires) -> Array:
    """A sum is taken term by term, and a Pauli word is looked up."""
    if isinstance(obs, qp.ops.LinearCombination):
        terms = list(zip(obs.coeffs, obs.ops, strict=True))
    elif isinstance(obs, qp.ops.Sum):
        terms = [(1.0, operand) for operand in obs.operands]
    elif isinstance(obs, qp.ops.SProd):
        terms = [(obs.scalar, obs.base)]
    elif obs.num_params == 0 and obs.pauli_rep is not None:
        terms = [(coeff, word) for word, coeff in obs.pauli_rep.items()]
    else:
        return _moment(state, obs, wires, 1)
    total = 0 * state[(0,) * len(wires)]
    for coeff, term in terms:
        if isinstance(term, qp.pauli.PauliWord):
            value = state[tuple(pauli.LETTERS.index(term[wire]) for wire in wires)]
        else:
            value = expectation(state, term, wires)
        total = states.like(total, coeff) + qp.math.real(coeff) * states.like(value, coeff)
    return total


def _probabilities(state: Array, mp: MeasurementProcess, wires: Wires) -> Array:
    own_wires = mp.wires or wires
    state = states.reduced(state, wires.indices(own_wires))
    for gate in mp.diagonalizing_gates() if mp.obs is not None else ():
        state = states.after(state, gate, own_wires)
    # On each spin, the probabilities are (⟨1⟩ ± ⟨Z⟩) / 2.
    values = state[(slice(None, None, 3),) * len(own_wires)]
    for _ in own_wires:
        pair = qp.math.reshape(values, (2, -1))
        values = qp.math.stack([pair[0] + pair[1], pair[0] - pair[1]], axis=1) / 2
    values = qp.math.reshape(values, (state.shape[-1], -1))
    # Rounding must not give a negative one, nor change the derivative of a zero.
    return values - qp.math.detach(values * (values < 0))


def _as_tensor(state: Array, sites: list[int], is_batched: bool) -> Array:
    """The density matrix of some sites, as PennyLane's own routines take it."""
    matrices = states.density_matrices(states.reduced(state, sites))
    return qp.math.reshape(matrices, (-1,) * is_batched + (2,) * 2 * len(sites))


def exact(state: Array, mp: MeasurementProcess, wires: Wires, is_batched: bool) -> Array:
    """One measurement without shots."""
    if isinstance(mp, ExpectationMP) and mp.obs is not None:
        values = expectation(state, mp.obs, wires)
    elif isinstance(mp, VarianceMP) and mp.obs is not None:
        values = _moment(state, mp.obs, wires, 2) - expectation(state, mp.obs, wires) ** 2
    elif isinstance(mp, ProbabilityMP):
        values = _probabilities(state, mp, wires)
    else:
        own_wires = mp.wires or wires
        tensor = _as_tensor(state, wires.indices(own_wires), is_batched)
        numbered = mp.map_wires({wire: k for k, wire in enumerate(own_wires)})
        return qubit_mixed.measure(numbered, tensor, is_batched)
    return values if is_batched else values[0]


def sampled(state: Array, tape: qp.tape.QuantumScript, wires: Wires, **randomness: Any) -> Any:
    """All measurements of a tape with shots."""
    own_wires = Wires.all_wires([mp.wires or wires for mp in tape.measurements])
    numbers = {wire: k for k, wire in enumerate(own_wires)}
    numbered = [mp.map_wires(numbers) for mp in tape.measurements]
    is_batched = tape.batch_size is not None
    tensor = _as_tensor(
        np.asarray(qp.math.unwrap([state])[0]), wires.indices(own_wires), is_batched
    )
    tape = qp.tape.QuantumScript([], numbered, shots=tape.shots)
    return qubit_mixed.measure_final_state(tape, tensor, is_batched, **randomness)
