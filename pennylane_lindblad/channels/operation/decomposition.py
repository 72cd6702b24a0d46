"""An evolution's steps as PennyLane's gates, channels and resets."""

import functools
import uuid
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pennylane as qp

from pennylane_lindblad.channels.circuits import template
from pennylane_lindblad.channels.circuits.blocks import CHANNELS, Block, gates_of
from pennylane_lindblad.channels.circuits.rewriting import merge_rotations, shorten_repeated
from pennylane_lindblad.channels.model.splitting import Splitting, rough_cnots
from pennylane_lindblad.channels.model.terms import Local
from pennylane_lindblad.channels.model.traced_splitting import TracedSplitting
from pennylane_lindblad.channels.operation.integrals import traced_numbers
from pennylane_lindblad.channels.operation.schedule import Schedule
from pennylane_lindblad.synthesis.builder import Gate
from pennylane_lindblad.utils import limits
from pennylane_lindblad.utils.arrays import Array, concrete_double_precision, is_traced, namespace
from pennylane_lindblad.utils.interfaces import call_jax


def _check_size(parts: Sequence[Local], num_spins: int, schedule: Schedule) -> None:
    count = (len(schedule.grid.times) - 1) * max(sum(map(rough_cnots, parts)), num_spins)
    limits.check_limit(count, limits.GATES, "The steps take about {} gates", "Take fewer.")


def plain_blocks(schedule: Schedule) -> list[Block]:
    """The shortest circuit of an evolution in which nothing is traced."""
    assert schedule.known is not None
    terms, (start, end) = schedule.known
    if start == end:
        return []
    _check_size(terms.parts, terms.num_spins, schedule)
    with concrete_double_precision():
        return shorten_repeated(Splitting(terms).strang(schedule.grid.times))


def _with_named_channels(blocks: Iterable[Block]) -> Iterator[Gate]:
    """PennyLane can shift the parameter of these two channels, and not a Kraus operator."""
    for block in blocks:
        kind, sites, angles = block
        if kind not in CHANNELS or not is_traced(angles) or angles[0] is not angles[-1]:
            yield from gates_of([block])
        elif kind == "flip":
            yield Gate("BitFlip", sites, (namespace(*angles).sin(angles[0] / 2) ** 2,))
        else:
            # The block damps towards |1⟩.
            yield Gate("RX", sites, (np.pi,))
            yield Gate("AmplitudeDamping", sites, (namespace(*angles).sin(angles[0]) ** 2,))
            yield Gate("RX", sites, (-np.pi,))


def _traced_gates(schedule: Schedule, as_channels: bool, values: Sequence[Array]) -> list[Gate]:
    terms, integrals = traced_numbers(schedule, values)
    _check_size(terms.structure.parts, terms.structure.num_spins, schedule)
    splitting = TracedSplitting(terms.structure, terms.scalars, integrals, terms.known)

    def gates(blocks: list[Block]) -> list[Gate]:
        blocks = merge_rotations(blocks)
        if as_channels:
            return template.with_channels(_with_named_channels(blocks))
        return list(gates_of(blocks))

    last = len(integrals) // 2 - 1
    if terms.drives:
        earlier = [gate for number in range(last) for gate in gates(splitting.step(number))]
    else:
        even_and_odd = [gates(splitting.step(number)) for number in range(min(last, 2))]
        earlier = [gate for number in range(last) for gate in even_and_odd[number % 2]]
    return gates(splitting.first_half_step()) + earlier + gates(splitting.step(last))


def gates_for(
    schedule: Schedule, values: Sequence[Array], num_spins: int, ancillas: int | None, reset: bool
) -> list[Gate]:
    """The gates of all steps: with channels, or with so many ancillas after the spins."""
    as_channels = ancillas is None
    if schedule.is_traced:
        gates = call_jax(functools.partial(_traced_gates, schedule, as_channels), values)
    else:
        gates = list(gates_of(plain_blocks(schedule)))
        gates = template.with_channels(gates) if as_channels else gates
    return gates if ancillas is None else template.placed(gates, num_spins, ancillas, reset)


class _Advice:
    """A device that refuses an operation shows its repr, so that is where the cure is named."""

    wires: qp.wires.Wires

    def __repr__(self) -> str:
        name = f"{type(self).__name__}(wires={self.wires.tolist()})"
        return f"{name} (a channel of qlb.evolve: for gates, give it ancillas=[...])"


# Devices know operations by their names.
class QubitChannel(_Advice, qp.QubitChannel):
    """PennyLane's, with advice, and without its check, which fails for traced operators."""

    def __init__(self, kraus: Sequence[Array], wires: Any) -> None:
        qp.operation.Channel.__init__(self, *kraus, wires=wires)


class AmplitudeDamping(_Advice, qp.AmplitudeDamping):
    """PennyLane's, with advice."""


class BitFlip(_Advice, qp.BitFlip):
    """PennyLane's, with advice."""


class _SpareWire(qp.allocation.DynamicWire):
    """A wire that the device is asked for."""

    def __repr__(self) -> str:
        return (
            "<a new wire for a reset of qlb.evolve: give it reset=False and more ancillas, or "
            "give the QNode mcm_method='tree-traversal' and diff_method='parameter-shift'>"
        )


class ResetError(qp.ResetError):
    """A reset as a channel. A device without channels moves the state to a new wire instead."""

    @staticmethod
    def compute_decomposition(*_: Any, wires: Any) -> list[qp.operation.Operator]:
        spare = _SpareWire()
        return [
            qp.allocation.Allocate([spare]),
            qp.CNOT([wires[0], spare]),
            qp.CNOT([spare, wires[0]]),
            qp.allocation.Deallocate([spare]),
        ]


class Reset(qp.ops.MidMeasure):
    """A reset within a decomposition.

    Devices defer measurements before they decompose. So one that cannot measure in the middle of a
    circuit finds this one too late, and must be able to decompose it further.
    """

    @staticmethod
    def compute_decomposition(wires: Any, **_: Any) -> list[qp.operation.Operator]:
        return [ResetError(1.0, 0.0, wires=wires)]


_CHANNELS: dict[str, Any] = {
    kind.__name__: kind for kind in (QubitChannel, AmplitudeDamping, BitFlip)
}


def operation_of(gate: Gate, labels: Sequence[Any], is_decomposition: bool = True) -> Any:
    """As `Gate.operation`, with the classes above."""
    wires = [labels[k] for k in gate.wires]
    if gate.name == "Reset":
        kind = Reset if is_decomposition else qp.ops.MidMeasure
        return kind(wires, reset=True, meas_uid=str(uuid.uuid4()))
    if gate.name in _CHANNELS:
        return _CHANNELS[gate.name](*gate.args, wires=wires)
    return gate.operation(labels)
