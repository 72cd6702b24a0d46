"""An evolution's steps as gates, channels and resets."""

import contextlib
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp

from pennylane_lindblad.channels.circuits import template
from pennylane_lindblad.channels.circuits.blocks import Block, gates_of
from pennylane_lindblad.channels.circuits.rewriting import shorten_repeated
from pennylane_lindblad.channels.model.splitting import Splitting
from pennylane_lindblad.channels.operation.batch import Batch
from pennylane_lindblad.channels.operation.integrals import traced_numbers
from pennylane_lindblad.channels.operation.schedule import Schedule
from pennylane_lindblad.channels.operation.traced_gates import TracedCircuit
from pennylane_lindblad.synthesis.builder import Gate
from pennylane_lindblad.utils import limits
from pennylane_lindblad.utils.arrays import Array, concrete_double_precision, is_traced, namespace
from pennylane_lindblad.utils.interfaces import Constants, call_jax, plain_unless_traced


def _check_size(schedule: Schedule, splitting: Splitting) -> None:
    count = schedule.steps * max(splitting.cnots, splitting.terms.num_spins)
    limits.check_limit(count, limits.GATES, "The steps take about {} gates", schedule.cure)


def plain_blocks(schedule: Schedule) -> list[Block]:
    """The shortest circuit of an evolution in which nothing is traced."""
    schedule.check_functions()
    if schedule.is_fitted:
        if isinstance(schedule, Batch):
            raise ValueError(
                "With fit=True, each entry of a curve or a batch has a circuit of its own. Apply "
                "qp.transforms.broadcast_expand to the QNode."
            )
        return list(schedule.fitted_plan.circuits[0].blocks)
    splitting = schedule.plain_splitting
    start, end = splitting.terms.timeline.span
    if start == end:
        return []
    _check_size(schedule, splitting)
    with concrete_double_precision():
        return shorten_repeated(splitting.strang(schedule.grid.times))


_GatesOf = Callable[[TracedCircuit], list[Gate]]


def _batched_gates(batch: Batch, build: _GatesOf, values: Sequence[Array]) -> list[Gate]:
    """The gates of all members at once, with a batch of angles. So each takes as many steps."""
    entries = [batch.entry(values, k) for k in range(batch.size)]
    members = [batch.member(k, batch.steps) for k in range(batch.size)]
    numbers, integrals = zip(*map(traced_numbers, members, entries), strict=True)
    # The pulses of some may need more steps. The others get steps in which no time passes.
    longest = max(map(len, integrals))
    padded = [namespace(x).pad(x, ((0, longest - len(x)), (0, 0))) for x in integrals]
    structures = []

    def angles(entry: list[Array], *arrays: Array) -> list[Array]:
        structure, leaves = Constants.of(build(TracedCircuit(members[-1], entry, *arrays)))
        structures.append(structure)
        return leaves

    is_plain = not is_traced(values)
    with concrete_double_precision() if is_plain else contextlib.nullcontext():
        # The numbers of a curve's model are the same for all its times.
        is_shared = batch.stored.is_curve
        axes = [0 if is_batched else None for is_batched in batch.stored.is_batched]
        arrays = numbers[0] if is_shared else jnp.stack(numbers), jnp.stack(padded)
        leaves = jax.vmap(angles, (axes, None if is_shared else 0, 0))(list(values), *arrays)
    return structures[0].filled(plain_unless_traced(leaves))


def _traced_gates(schedule: Schedule, values: Sequence[Array], build: _GatesOf) -> list[Gate]:
    _check_size(schedule, schedule.terms.splitting)

    def gates(traced: Sequence[Array]) -> list[Gate]:
        if isinstance(schedule, Batch):
            return _batched_gates(schedule, build, traced)
        return build(TracedCircuit(schedule, traced, *traced_numbers(schedule, traced)))

    return call_jax(gates, values)


def gates_for(
    schedule: Schedule,
    values: Sequence[Array],
    ancillas: int | None,
    reset: bool,
    as_rotations: bool = False,
) -> list[Gate]:
    """The gates of all steps: with channels, or with so many ancillas after the spins.

    `as_rotations` is as in `TracedCircuit.gates`.
    """
    as_channels = ancillas is None
    if schedule.is_traced and not schedule.is_fitted:
        gates = _traced_gates(schedule, values, lambda own: own.gates(as_channels, as_rotations))
    else:
        gates = list(gates_of(plain_blocks(schedule)))
        gates = template.with_channels(gates) if as_channels else gates
    if ancillas is None:
        return gates
    return template.placed(gates, schedule.num_spins, ancillas, reset)


def gates_with_phase(schedule: Schedule, values: Sequence[Array]) -> list[Gate]:
    """The steps of a closed model with their global phase, which `gates_for` leaves out."""
    return _traced_gates(schedule, values, TracedCircuit.gates_with_phase)
