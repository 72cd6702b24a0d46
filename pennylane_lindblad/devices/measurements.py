"""PennyLane's measurements, from the expectation values of the Pauli words."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import pennylane as qp
from pennylane.devices import qubit_mixed
from pennylane.measurements import (
    CountsMP,
    ExpectationMP,
    MeasurementProcess,
    ProbabilityMP,
    SampleMP,
    VarianceMP,
)
from pennylane.wires import Wires

from pennylane_lindblad.devices import state as states
from pennylane_lindblad.model.algebra import pauli
from pennylane_lindblad.utils.arrays import Array, is_traced
from pennylane_lindblad.utils.interfaces import primal


def matrix_of(obs: qp.operation.Operator) -> Array:
    return obs.sparse_matrix().toarray() if obs.name == "SparseHamiltonian" else qp.matrix(obs)


def _trace_with(state: Array, matrix: Array, sites: list[int]) -> Array:
    """Re Tr(ρ M) for each entry of the batch."""
    part = states.reduced(state, sites)
    words = states.words_of(matrix) / len(matrix)
    columns = qp.math.reshape(part, (-1, part.shape[-1]))
    return (states.like(words, columns) @ states.like(columns, words))[0]


def expectation(state: Array, obs: Any, wires: Wires, weight: Array = 1.0) -> Array:
    """Re Tr(ρ · weight · O). A sum is taken term by term, and a Pauli word is looked up.

    The terms of a Hermitian operator need not be Hermitian, so their weights are passed down whole.
    """
    if isinstance(obs, qp.pauli.PauliWord):
        value = state[tuple(pauli.LETTERS.index(obs[wire]) for wire in wires)]
        return qp.math.real(weight) * states.like(value, weight)
    if isinstance(obs, qp.ops.LinearCombination):
        terms = list(zip(obs.coeffs, obs.ops, strict=True))
    elif isinstance(obs, qp.ops.Sum):
        terms = [(1.0, operand) for operand in obs.operands]
    elif isinstance(obs, qp.ops.SProd):
        terms = [(obs.scalar, obs.base)]
    elif obs.num_params == 0 and obs.pauli_rep is not None:
        terms = [(coeff, word) for word, coeff in obs.pauli_rep.items()]
    else:
        return _trace_with(state, _times(weight, matrix_of(obs)), wires.indices(obs.wires))
    total = 0 * state[(0,) * len(wires)]
    for coeff, term in terms:
        value = expectation(state, term, wires, _times(weight, coeff))
        total = states.like(total, value) + states.like(value, total)
    return total


def _times(first: Array, second: Array) -> Array:
    return states.like(first, second) * states.like(second, first)


def _variance(state: Array, obs: qp.operation.Operator, wires: Wires) -> Array:
    matrix = matrix_of(obs)
    square = _trace_with(state, matrix @ matrix, wires.indices(obs.wires))
    return square - expectation(state, obs, wires) ** 2


def _probabilities(state: Array, mp: MeasurementProcess, wires: Wires) -> Array:
    measured = mp.wires or wires
    state = states.reduced(state, wires.indices(measured))
    for gate in mp.diagonalizing_gates() if mp.obs is not None else ():
        state = states.after(state, gate, measured)
    return probabilities_of(state[(slice(None, None, 3),) * len(measured)])


def probabilities_of(parities: Array) -> Array:
    """From the words of I and Z, of shape (2, …, 2, batch), those of shape (batch, outcomes)."""
    values = parities
    # On each spin, the probabilities are (⟨1⟩ ± ⟨Z⟩) / 2.
    for _ in range(parities.ndim - 1):
        pair = qp.math.reshape(values, (2, -1))
        values = qp.math.stack([pair[0] + pair[1], pair[0] - pair[1]], axis=1) / 2
    values = qp.math.reshape(values, (parities.shape[-1], -1))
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
        values = _variance(state, mp.obs, wires)
    elif isinstance(mp, ExpectationMP | VarianceMP) and mp.mv is not None:
        probabilities = _probabilities(state, mp, wires)
        outcomes = states.like(np.array(mp.eigvals(), float), probabilities)
        values = probabilities @ outcomes
        if isinstance(mp, VarianceMP):
            values = probabilities @ outcomes**2 - values**2
    elif isinstance(mp, ProbabilityMP):
        values = _probabilities(state, mp, wires)
    else:
        measured = mp.wires or wires
        tensor = _as_tensor(state, wires.indices(measured), is_batched)
        numbered = mp.map_wires({wire: k for k, wire in enumerate(measured)})
        return qubit_mixed.measure(numbered, tensor, is_batched)
    return values if is_batched else values[0]


def _with_hermitian_terms(obs: qp.operation.Operator) -> qp.operation.Operator:
    """PennyLane samples each part of a composite operator as if that part were Hermitian."""
    if not isinstance(obs, qp.ops.CompositeOp | qp.ops.SProd):
        return obs
    if obs.pauli_rep is not None:
        real_parts = {word: qp.math.real(coeff) for word, coeff in obs.pauli_rep.items()}
        return qp.pauli.PauliSentence(real_parts).operation(wire_order=obs.wires)
    return obs if obs.is_verified_hermitian else qp.Hermitian(qp.matrix(obs), obs.wires)


def _renumbered(mp: MeasurementProcess, numbers: dict[Any, int]) -> MeasurementProcess:
    """A measurement for PennyLane's own sampler, on these numbers of its wires."""
    mp = copy.copy(mp).map_wires(numbers)
    if isinstance(mp, qp.measurements.ShadowExpvalMP):
        # Its `map_wires` does not reach its observables.
        is_list = isinstance(mp.H, Sequence)
        mapped = [obs.map_wires(numbers) for obs in (mp.H if is_list else [mp.H])]
        mp.H = mapped if is_list else mapped[0]
    elif mp.obs is not None and not isinstance(mp, ProbabilityMP):
        mp.obs = _with_hermitian_terms(mp.obs)
    return mp


def _in_own_bases(
    state: Array, measurements: Sequence[MeasurementProcess], wires: Wires
) -> tuple[Array, list[MeasurementProcess]]:
    """Samples of an observable become those of its wires, where no other measurement minds.

    PennyLane then draws them from the same shots as the outcomes of earlier measurements.
    """
    replaced = list(measurements)
    for k, mp in enumerate(measurements):
        if not isinstance(mp, SampleMP | CountsMP) or mp.obs is None or mp.obs.num_params:
            continue
        gates = mp.diagonalizing_gates()
        others = Wires.all_wires([other.wires for other in measurements if other is not mp])
        if not (gates and Wires.shared_wires([others, mp.wires])):
            for gate in gates:
                state = states.after(state, gate, wires)
            options = {"all_outcomes": mp.all_outcomes} if isinstance(mp, CountsMP) else {}
            replaced[k] = type(mp)(eigvals=mp.eigvals(), wires=mp.wires, **options)
    return state, replaced


def sampled(state: Array, tape: qp.tape.QuantumScript, wires: Wires, **randomness: Any) -> Any:
    """All measurements of a tape with shots."""
    read = Wires.all_wires([mp.wires or wires for mp in tape.measurements])
    measured = [wire for wire in wires if wire in read]
    numbers = {wire: k for k, wire in enumerate(measured)}
    is_batched = tape.batch_size is not None
    state = state if is_traced(state) else primal(state)
    measurements = tape.measurements
    if any(mp.mv is not None for mp in measurements):
        state, measurements = _in_own_bases(state, measurements, wires)
    tensor = _as_tensor(state, wires.indices(measured), is_batched)
    numbered = [_renumbered(mp, numbers) for mp in measurements]
    tape = qp.tape.QuantumScript([], numbered, shots=tape.shots)
    return qubit_mixed.measure_final_state(tape, tensor, is_batched, **randomness)
