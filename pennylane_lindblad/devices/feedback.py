"""Measurements within a circuit, and the gates that depend on their outcomes.

An outcome is a classical bit, so it needs no wire. The state is kept apart for each value of the
outcomes that will still be read, and these *branches* are added up after the last reading. So any
number of rounds take the memory of one. The trace of a branch is its probability.
"""

import copy
import functools
from collections.abc import Callable, Container, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pennylane as qp
from pennylane.measurements import CountsMP, MeasurementProcess
from pennylane.ops import Conditional, MeasurementValue, MidMeasure
from pennylane.wires import Wires

from pennylane_lindblad.devices import state as states
from pennylane_lindblad.utils import limits
from pennylane_lindblad.utils.arrays import Array

_BITS = np.array([[1.0, 0, 0, 1], [1, 0, 0, -1]])
"""The values of I, X, Y and Z in |0⟩ and in |1⟩."""


class _Outcome(NamedTuple):
    """The label of a wire that holds an outcome, for the measurements at the end."""

    uid: Hashable


def _values_in(item: Any) -> list[MeasurementValue]:
    if isinstance(item, Conditional):
        return [item.meas_val]
    values = item.mv if isinstance(item, MeasurementProcess) else None
    return [] if values is None else values if isinstance(values, list) else [values]


def outcomes_read_by(items: Iterable[Any]) -> list[Hashable]:
    """The `meas_uid` of each outcome that some gates or measurements read."""
    values = (value for item in items for value in _values_in(item))
    return list(dict.fromkeys(op.meas_uid for value in values for op in value.measurements))


def last_readers(tape: qp.tape.QuantumScript) -> dict[Hashable, int]:
    """For each outcome that is read, the last place in the tape that reads it."""
    return {uid: k for k, item in enumerate(tape.circuit) for uid in outcomes_read_by([item])}


def reads_all_wires(mp: qp.measurements.MeasurementProcess) -> bool:
    """Whether a measurement names no wire, as in `qp.probs()`."""
    return not mp.wires and mp.obs is None


def on_outcome_wires(mp: MeasurementProcess, wires: Wires) -> MeasurementProcess:
    """A measurement of outcomes reads the wires that `Branches.with_outcomes` adds.

    One of all wires reads only the circuit's own `wires`.
    """
    if mp.mv is None:
        if reads_all_wires(mp):
            mp = copy.copy(mp)
            mp._wires = wires
        return mp

    def moved(value: MeasurementValue) -> MeasurementValue:
        ops = [op.map_wires({op.wires[0]: _Outcome(op.meas_uid)}) for op in value.measurements]
        return MeasurementValue(ops, value.processing_fn if value.has_processing else None)

    values = list(map(moved, mp.mv)) if isinstance(mp.mv, list) else moved(mp.mv)
    options = {"all_outcomes": mp.all_outcomes} if isinstance(mp, CountsMP) else {}
    return type(mp)(obs=values, **options)


def _total(branches: Iterable[Array]) -> Array:
    return functools.reduce(lambda a, b: states.like(a, b) + states.like(b, a), branches)


class Branches:
    """A state, for each value of the outcomes that are held."""

    def __init__(self, state: Array) -> None:
        self._held: list[Hashable] = []
        self._states: dict[tuple[int, ...], Array] = {(): state}

    def total(self) -> Array:
        """The state, whatever the outcomes were."""
        return _total(self._states.values())

    def apply(self, function: Callable[[Array], Array], condition: Any = None) -> None:
        """Change each branch, or those in which a `MeasurementValue` is true."""
        for bits, state in self._states.items():
            outcomes = dict(zip(self._held, bits, strict=True))
            if condition is None or condition.processing_fn(
                *(outcomes[op.meas_uid] for op in condition.measurements)
            ):
                self._states[bits] = function(state)

    def measure(self, op: MidMeasure, site: int) -> None:
        """Split each branch by the outcome, or keep only the one that is postselected."""
        outcomes = (0, 1) if op.postselect is None else (int(op.postselect),)
        size = sum(np.prod(state.shape) for state in self._states.values())
        what = f"With {len(self._held) + 1} outcomes still to be read, the state takes {{}} bytes"
        advice = "Read each outcome sooner, or return fewer of them."
        limits.check_limit(8 * int(size) * len(outcomes), limits.ARRAY_BYTES, what, advice)
        limits.check_limit(
            len(self._held) + 1, limits.MIXED_WIRES, "{} outcomes wait to be read", advice
        )
        split = {}
        for bit in outcomes:
            # ρ → |after⟩⟨bit| ρ |bit⟩⟨after|
            matrix = np.outer(_BITS[0 if op.reset else bit], _BITS[bit]) / 2
            for bits, state in self._states.items():
                split[*bits, bit] = states.transformed(state, matrix[None], [site])
        self._held.append(op.meas_uid)
        self._states = split

    def keep(self, read_later: Container[Hashable]) -> None:
        """Add up the branches that differ only in outcomes that nothing reads any more."""
        kept = [k for k, uid in enumerate(self._held) if uid in read_later]
        groups: dict[tuple[int, ...], list[Array]] = {}
        for bits, state in self._states.items():
            groups.setdefault(tuple(bits[k] for k in kept), []).append(state)
        self._held = [self._held[k] for k in kept]
        self._states = {bits: _total(group) for bits, group in groups.items()}

    def with_outcomes(self, wires: Wires, read: Sequence[Hashable]) -> tuple[Array, Wires]:
        """The state of the wires that are `read`, and of a further one for each held outcome."""
        labels = [*read, *map(_Outcome, self._held)]
        what = "The measurements read {} wires and outcomes"
        limits.check_limit(len(labels), limits.MIXED_WIRES, what, "Return fewer at once.")
        terms = []
        for bits, state in self._states.items():
            part = states.reduced(state, wires.indices(Wires(read)))
            outcomes = functools.reduce(np.kron, _BITS[list(bits)])[:, None]
            term = qp.math.reshape(part, (-1, 1, part.shape[-1])) * states.like(outcomes, part)
            terms.append(qp.math.reshape(term, (4,) * len(labels) + (-1,)))
        return _total(terms), Wires(labels)
