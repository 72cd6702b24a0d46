"""Reading states: bit strings, kets, density matrices, products and PennyLane preparations."""

import functools
from typing import Any

import numpy as np
import pennylane as qp

from pennylane_lindblad import limits
from pennylane_lindblad.arrays import Array, is_traced, namespace
from pennylane_lindblad.model import operators
from pennylane_lindblad.model.space import Space, qubits_for
from pennylane_lindblad.model.superstate import Superstate

_FORMS = (
    "a bit string, a ket, a density matrix, a Qobj, a list of one state per spin, or a PennyLane "
    "state preparation"
)
_KETS = {"+": np.array([1, 1]) / np.sqrt(2), "-": np.array([1, -1]) / np.sqrt(2)}
# Wide enough for single-precision input, which is then normalised in double precision.
_SLACK = 1e-5


def to_superstate(state: Any, space: Space, name: str = "state") -> Superstate:
    """Read a state of the whole system, in any accepted form."""
    if isinstance(state, str):
        return _from_text(str(state), space, name)
    if isinstance(state, qp.operation.Operator):
        return _from_operations([state], space, name)
    if isinstance(state, list | tuple) and state:
        if all(isinstance(item, qp.operation.Operator) for item in state):
            return _from_operations(list(state), space, name)
        if not operators.is_operator(state) and not all(map(operators.is_number, state)):
            return _from_parts(list(state), space, name)
    if not (operators.num_axes(state) or isinstance(state, list | tuple)):
        raise TypeError(f"{name} must be {_FORMS}; got {state!r}.")
    operators.check_subsystems(state, space, name)
    array = operators.to_array(state, name)
    if len(space.dims) > 1 and array.shape[:1] == (len(space.dims),) and array.ndim > 1:
        return _from_parts(list(array), space, name)
    return Superstate.from_matrix(space.embed(_density_matrix(array, space.dimension, name)))


def to_superstates(states: Any, space: Space, name: str = "states") -> list[Superstate]:
    """Read a list of states of the whole system, or a lone one."""
    if states is None:
        return []
    listed = isinstance(states, list | tuple) or operators.num_axes(states) == 3
    if not listed or (len(states) > 0 and all(map(operators.is_number, states))):
        return [to_superstate(states, space, name)]
    try:
        return [to_superstate(item, space, f"{name}[{k}]") for k, item in enumerate(states)]
    except ValueError as error:
        try:
            return [to_superstate(states, space, name)]
        except (TypeError, ValueError):
            raise error from None


def _from_text(text: str, space: Space, name: str) -> Superstate:
    if len(text) != len(space.dims) and not space.is_padded and len(text) == space.num_spins:
        space = Space.of_qubits(space.wires)
    if len(space.dims) == 1 and text.isdecimal() and space.dimension > 10:
        return _from_level(text, space.dimension, name)
    if set(space.dims) == {2} and len(text) != space.num_spins:
        raise ValueError(
            f"{name} {text!r} has {len(text)} characters, but the model has {space.num_spins} "
            f"spin(s) on wires {list(space.wires)}. Give one of 0, 1, + or - for each."
        )
    return _from_parts(list(text), space, name)


def _from_level(text: str, levels: int, name: str) -> Superstate:
    if levels == 2 and text in _KETS:
        return _from_small(_KETS[text], 2, name)
    if not text.isdecimal() or int(text) >= levels:
        choices = "0, 1, + or -" if levels == 2 else f"a level from 0 to {levels - 1}"
        raise ValueError(f"{name} must be {choices}, got {text!r}.")
    return _basis_state(int(text), levels)


@functools.lru_cache(maxsize=16)
def _basis_state(level: int, levels: int) -> Superstate:
    return _from_small(np.eye(levels)[level], levels, "state")


def _from_small(array: Array, levels: int, name: str) -> Superstate:
    space = Space(tuple(range(qubits_for(levels))), (levels,))
    return Superstate.from_matrix(space.embed(_density_matrix(array, levels, name)))


def _from_parts(parts: list[Any], space: Space, name: str) -> Superstate:
    if len(parts) != len(space.dims):
        raise ValueError(
            f"{name} has {len(parts)} entries, but the model has {len(space.dims)} subsystem(s) "
            f"of sizes {list(space.dims)}. Give one state for each."
        )
    return Superstate.product(
        [
            _from_level(part, levels, f"{name}[{k}]")
            if isinstance(part, str)
            else _from_small(operators.to_array(part, f"{name}[{k}]"), levels, f"{name}[{k}]")
            for k, (part, levels) in enumerate(zip(parts, space.dims, strict=True))
        ]
    )


def _density_matrix(array: Array, size: int, name: str) -> Array:
    xp = namespace(array)
    if array.shape in ((size,), (size, 1)):
        ket = array.reshape(-1)
        matrix = ket[:, None] * ket.conj()
        if xp is np and abs(np.linalg.norm(ket) - 1) > _SLACK:
            raise ValueError(f"{name} is a ket of norm {np.linalg.norm(ket):.6g}; it must be 1.")
    elif array.shape == (size, size):
        matrix = array
        if xp is np:
            _check_density_matrix(matrix, name)
    else:
        raise ValueError(
            f"{name} has shape {array.shape}, but a ket of this model has shape ({size},) and a "
            f"density matrix ({size}, {size}). Write a basis state as a string, such as '010'."
        )
    return matrix / matrix.trace().real


def _check_density_matrix(matrix: np.ndarray, name: str) -> None:
    if np.linalg.norm(matrix - matrix.conj().T) > _SLACK:
        raise ValueError(f"{name} is not a density matrix: it is not Hermitian.")
    if abs(matrix.trace() - 1) > _SLACK:
        raise ValueError(
            f"{name} is not a density matrix: its trace is {matrix.trace().real:.6g}, not 1."
        )
    if (lowest := np.linalg.eigvalsh(matrix)[0]) < -_SLACK:
        raise ValueError(
            f"{name} is not a density matrix: it has the negative eigenvalue {lowest:.3g}."
        )


def _from_operations(ops: list[Any], space: Space, name: str) -> Superstate:
    """Apply the operations to |0…0⟩, keeping apart the runs of spins that none of them joins."""
    position = {wire: spin for spin, wire in enumerate(space.wires)}
    for op in ops:
        operators.dequeue(op)
    with qp.QueuingManager.stop_recording():
        ops = [part for op in ops for part in _one_spin_parts(op) if part.wires]
        joined = np.full(space.num_spins - 1, space.is_padded)
        for op in ops:
            if unknown := [wire for wire in op.wires if wire not in position]:
                raise ValueError(
                    f"{name} acts on wire {unknown[0]!r}, which is not among the model's wires "
                    f"{list(space.wires)}."
                )
            spins = [position[wire] for wire in op.wires]
            joined[min(spins) : max(spins)] = True
        parts = []
        for run in np.split(np.arange(space.num_spins), np.flatnonzero(~joined) + 1):
            advice = "Start from a product of smaller states."
            limits.check_limit(len(run), limits.SIMULATOR_SPINS, f"{name} joins {{}} spins", advice)
            wires = [space.wires[spin] for spin in run]
            matrix = _apply([op for op in ops if op.wires[0] in wires], wires, name)
            if space.is_padded:
                matrix = space.embed(_density_matrix(space.restrict(matrix), space.dimension, name))
            parts.append(Superstate.from_matrix(_density_matrix(matrix, len(matrix), name)))
    return Superstate.product(parts)


def _one_spin_parts(op: Any) -> list[Any]:
    if isinstance(op, qp.BasisState) and not is_traced(op.data) and np.ndim(op.data[0]) == 1:
        return [
            qp.RY(np.pi * int(bit), [wire]) for bit, wire in zip(op.data[0], op.wires, strict=True)
        ]
    return [op]


def _apply(ops: list[Any], wires: list[Any], name: str) -> Array:
    matrix: Array = np.zeros((2 ** len(wires),) * 2, dtype=complex)
    matrix[0, 0] = 1
    used: set[Any] = set()
    for op in ops:
        prepares = isinstance(op, qp.operation.StatePrepBase | qp.QubitDensityMatrix)
        if prepares and used & set(op.wires):
            raise ValueError(f"{name} prepares a state on wires that are already in use: {op!r}.")
        used |= set(op.wires)
        kraus = [qp.math.expand_matrix(k, op.wires, wires) for k in _kraus(op, name)]
        matrix = sum(k @ matrix @ k.conj().T for k in kraus)
    return matrix


def _kraus(op: Any, name: str) -> list[Array]:
    """Kraus operators of a gate, a channel, or a preparation that acts on |0…0⟩."""
    size = 2 ** len(op.wires)
    zero = np.eye(1, size)
    if isinstance(op, qp.QubitDensityMatrix):
        matrix = _density_matrix(operators.to_array(op.data[0], name), size, name)
        weights, kets = namespace(matrix).linalg.eigh(matrix)
        return [abs(w) ** 0.5 * ket[:, None] * zero for w, ket in zip(weights, kets.T, strict=True)]
    if isinstance(op, qp.operation.StatePrepBase):
        ket = operators.to_array(op.state_vector().reshape(-1), name)
        _density_matrix(ket, size, name)
        return [ket[:, None] * zero]
    if isinstance(op, qp.operation.Channel):
        return [operators.to_array(k, name) for k in op.kraus_matrices()]
    gate = operators.to_array(qp.matrix(op, wire_order=op.wires), name)
    if gate.shape != (size, size):
        raise ValueError(f"{name} must be one gate on qubits, not a batch or a qutrit's: {op!r}.")
    if not is_traced(gate) and np.linalg.norm(gate.conj().T @ gate - np.eye(size)) > _SLACK * size:
        raise ValueError(
            f"{name} is applied to |0…0⟩ as a gate, but {op.name} is not unitary. If it is meant "
            "as the density matrix, give its qp.matrix."
        )
    return [gate]
