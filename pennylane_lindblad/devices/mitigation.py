"""Error mitigation by PennyLane's transforms, and the sampling variance that it adds."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pennylane as qp
from pennylane.tape import QuantumScript as Tape

from pennylane_lindblad.devices.outcome import Outcome
from pennylane_lindblad.errors import brief

_BASIC = {"CNOT", "RX", "RY", "RZ", "Barrier"}
_ZNE = functools.partial(
    qp.noise.mitigate_with_zne,
    scale_factors=[1, 3],
    folding=qp.noise.fold_global,
    extrapolate=qp.noise.richardson_extrapolate,
)


def to_basic_gates(tape: Tape) -> Tape:
    """Decompose to CNOTs and rotations, since a noise model misses the gates inside others."""
    if all(op.name in _BASIC for op in tape.operations):
        return tape
    operations = [part for op in tape.operations for part in _basic(op)]
    return Tape(operations, tape.measurements, tape.shots)


def _basic(op: qp.operation.Operator) -> list[qp.operation.Operator]:
    if op.name in _BASIC or isinstance(op, qp.operation.Channel):
        return [op]
    if isinstance(op, qp.ops.Adjoint) and op.base.name in _BASIC:
        return [op.base.adjoint()]
    (tape,), _ = qp.decompose(Tape([op]), gate_set=_BASIC | {"GlobalPhase"})
    return [part for part in tape.operations if part.name != "GlobalPhase"]


def mitigate(
    tapes: Sequence[Tape], mitigation: str | Callable[..., Any], barriers: bool
) -> tuple[list[Tape], Callable[[Sequence[Any]], list[Outcome]]]:
    """The tapes to run, and the map from their results to mitigated outcomes.

    `barriers` at both ends keep a compiler from cancelling a folded circuit against its inverse.
    """
    transform = _ZNE if isinstance(mitigation, str) else mitigation
    parts = []
    for tape in tapes:
        if barriers:
            barrier = qp.Barrier(tape.wires)
            tape = tape.copy(operations=[barrier, *tape.operations, barrier])
        part = transform(tape)
        if not (isinstance(part, tuple) and len(part) == 2 and callable(part[1])):
            raise TypeError(
                "mitigation must map a tape to tapes and a post-processing function, as a "
                f"PennyLane transform does; it returned {brief(part)}."
            )
        parts.append(part)

    def combine(results: Sequence[Any]) -> list[Outcome]:
        stream = iter(results)
        return [_outcome(fn, tuple(itertools.islice(stream, len(runs)))) for runs, fn in parts]

    return [to_basic_gates(run) for runs, _ in parts for run in runs], combine


def _outcome(combine: Callable[..., Any], results: tuple[Any, ...]) -> Outcome:
    """Find each run's weight in the mixture by scaling that run a little."""
    value = np.array(combine(results), dtype=float)
    runs = [np.array(result, dtype=float) for result in results]
    if value.ndim != 1 or any(run.shape != value.shape for run in runs):
        return Outcome(value, np.abs(value), len(runs))
    squares = np.zeros(len(runs))
    for k, run in enumerate(runs):
        change = np.array(combine((*runs[:k], run * (1 + 1e-6), *runs[k + 1 :]))) - value
        squares[k] = np.sum(change**2) / np.sum((1e-6 * run) ** 2)
    return Outcome(value, squares @ runs / squares.sum(), squares.sum())
