"""Error mitigation by PennyLane's transforms, and the sampling variance that it adds."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pennylane as qp
from pennylane.tape import QuantumScript as Tape

from pennylane_lindblad.errors import brief
from pennylane_lindblad.execution.outcome import Outcome, Run, regrouped

_BASIC = {"CNOT", "RX", "RY", "RZ", "Barrier"}


Value = Callable[[int, Run], np.ndarray]
"""The numbers that a run gives for the tape with this index."""


def to_basic_gates(tape: Tape) -> Tape:
    """Decompose to CNOTs and rotations, since a noise model misses the gates inside others."""
    if {op.name for op in tape.operations} <= _BASIC | {"ResetError"}:
        return tape
    operations = [part for op in tape.operations for part in _basic(op)]
    return Tape(operations, tape.measurements, tape.shots)


def _basic(op: qp.operation.Operator) -> list[qp.operation.Operator]:
    if op.name in _BASIC or isinstance(op, qp.operation.Channel):
        return [op]
    if isinstance(op, qp.ops.Adjoint) and op.base.name in _BASIC:
        return [op.base.adjoint()]
    return _decomposed(op, tuple(np.asarray(value).tobytes() for value in op.data))


@functools.lru_cache(maxsize=4096)
def _decomposed(op: qp.operation.Operator, _: tuple[bytes, ...]) -> list[qp.operation.Operator]:
    """The bytes of the parameters are in the key, since PennyLane compares them only roughly."""
    (tape,), _ = qp.decompose(Tape([op]), gate_set=_BASIC | {"GlobalPhase"})
    return [part for part in tape.operations if part.name != "GlobalPhase"]


def _zne(tape: Tape, barriers: bool) -> tuple[list[Tape], Callable[[Sequence[Any]], Any]]:
    """Zero-noise extrapolation: a line through U and U U† U, which has three times the noise.

    A reset has no inverse, so a circuit with resets has each CNOT applied three times instead.
    """

    def extrapolate(results: Sequence[Any]) -> Any:
        return qp.noise.richardson_extrapolate([1, 3], np.array(results, dtype=float))

    if not any(isinstance(op, qp.operation.Channel) for op in tape.operations):
        (folded,), _ = qp.noise.fold_global(tape, 3)
        return [tape, folded], extrapolate
    operations = []
    for op in tape.operations:
        operations.append(op)
        if op.name == "CNOT":
            operations += 2 * ([qp.Barrier(op.wires), op] if barriers else [op])
    return [tape, tape.copy(operations=operations)], extrapolate


def mitigate(
    tapes: Sequence[Tape],
    transform: str | Callable[..., Any] | None,
    barriers: bool,
    value: Value | None,
) -> tuple[list[Tape], Callable[[Sequence[Run]], list[Outcome]]]:
    """The tapes to run, and the map from their runs to outcomes. `transform` may be "zne".

    `barriers` at both ends keep a compiler from cancelling a folded circuit against its inverse.
    """

    def read(index: int, run: Run) -> np.ndarray:
        return run.corrected if value is None else value(index, run)

    def unmitigated(runs: Sequence[Run]) -> list[Outcome]:
        return [Outcome(read(index, run), ((1.0, run),)) for index, run in enumerate(runs)]

    if transform is None:
        return list(tapes), unmitigated
    parts = []
    for tape in tapes:
        if barriers:
            barrier = qp.Barrier(tape.wires)
            tape = tape.copy(operations=[barrier, *tape.operations, barrier])
        part = _zne(tape, barriers) if isinstance(transform, str) else transform(tape)
        if not (isinstance(part, tuple) and len(part) == 2 and callable(part[1])):
            raise TypeError(
                "mitigation must map a tape to tapes and a post-processing function, as a "
                f"PennyLane transform does; it returned {brief(part)}."
            )
        parts.append(part)

    def combine(runs: Sequence[Run]) -> list[Outcome]:
        outcomes = []
        for index, own_runs in enumerate(regrouped(runs, (copies for copies, _ in parts))):
            _, postprocess = parts[index]
            results = [read(index, run) for run in own_runs]
            outcomes.append(_outcome(postprocess, own_runs, results))
        return outcomes

    return [to_basic_gates(tape) for own_tapes, _ in parts for tape in own_tapes], combine


def _outcome(postprocess: Callable[..., Any], runs: Sequence[Run], results: list[Any]) -> Outcome:
    """The mitigated result, and the weight of each run in it, which its sampling variance needs."""
    value = np.array(postprocess(tuple(results)), dtype=float)
    arrays = [np.array(result, dtype=float) for result in results]
    if value.ndim != 1 or any(array.shape != value.shape for array in arrays):
        # The result is no weighted sum of the runs. Each is taken to add the variance of one run.
        return Outcome(value, ((len(runs) ** 0.5, Run(np.abs(value))),))
    # Each weight is the derivative of the result by that run, from a finite difference.
    weights = []
    for k, array in enumerate(arrays):
        step = 1e-6 * (array if array.any() else np.ones_like(array))
        nudged = (*arrays[:k], array + step, *arrays[k + 1 :])
        change = np.array(postprocess(nudged)) - value
        weights.append(np.copysign(np.linalg.norm(change) / np.linalg.norm(step), change @ step))
    return Outcome(value, tuple(zip(weights, runs, strict=True)))
